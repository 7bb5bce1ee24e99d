/** @jsxRuntime classic */
import React, { type ReactNode } from "react";
import { type Area, inside } from "../draw/area.ts";
import { wrap } from "../draw/line.ts";
import type { Readings } from "../model/monitor.ts";
import { type Extent, locate, type Place, settle } from "../model/navigation.ts";
import type { Page } from "../model/pages.ts";
import { keyBar, pageBar, serviceBar } from "./bars.ts";
import { diagnosisLines, DiagnosisPanel } from "./diagnosis.tsx";
import { Help } from "./help.tsx";
import { Overview, visibleCards } from "./overview.tsx";
import { Lines } from "./panel.tsx";
import { Summary } from "./summary.tsx";
import { Table, visibleRows } from "./table.tsx";

export const NARROWEST = 50;
const LOWEST = 12;

export interface Size {
  readonly width: number;
  readonly height: number;
}

function pageArea({ width, height }: Size): Area {
  return { left: 0, top: 2, width, height: height - 3 };
}

export function extentOf(place: Place, readings: Readings, size: Size): Extent {
  const [{ page }, area] = [locate(place, readings), pageArea(size)];
  switch (page.kind) {
    case "services":
      return { rows: readings.services.length, visible: visibleCards(readings, area) };
    case "sheet":
      return { rows: page.sheet(place).reach, visible: visibleRows(area) };
    case "diagnosis":
      // Text has no cursor, so each step moves its top.
      return { rows: diagnosisLines(readings.diagnosis, area).length - inside(area).height + 1, visible: 1 };
    case "summary":
      return { rows: 0, visible: 1 };
  }
}

interface FrameProps {
  readonly size: Size;
  readonly readings: Readings;
  readonly place: Place;
}

/** The whole screen. */
export function Frame({ size, readings, place }: FrameProps): ReactNode {
  const { width, height } = size;
  if (width < NARROWEST || height < LOWEST) {
    const text = `The dashboard needs ${NARROWEST}x${LOWEST}, and the terminal is ${width}x${height}.`;
    return <Lines area={{ left: 0, top: 0, ...size }} lines={wrap(text, width)} />;
  }
  const location = locate(place, readings);
  const area = pageArea(size);
  const settled = settle(place, extentOf(place, readings, size));
  return (
    <>
      <Lines
        area={{ left: 0, top: 0, width, height: 2 }}
        lines={[serviceBar(readings, location, width), pageBar(location, width)]}
      />
      {place.mode === "help" ? <Help area={area} /> : draw(location.page, area, readings, settled)}
      <Lines
        area={{ left: 0, top: height - 1, width, height: 1 }}
        lines={[keyBar(place, location, readings, width)]}
      />
    </>
  );
}

function draw(page: Page, area: Area, readings: Readings, place: Place): ReactNode {
  switch (page.kind) {
    case "services":
      return <Overview {...{ area, readings, place }} />;
    case "summary":
      return <Summary {...{ area, readings }} service={page.service} />;
    case "sheet":
      return <Table {...{ area, place }} sheet={page.sheet(place)} />;
    case "diagnosis":
      return <DiagnosisPanel area={area} diagnosis={readings.diagnosis} top={place.top} />;
  }
}
