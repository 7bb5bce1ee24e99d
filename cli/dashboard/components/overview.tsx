/** @jsxRuntime classic */
import React, { type ReactNode } from "react";
import { type Area, clamp, inside, sideBySide, stack } from "../draw/area.ts";
import { age } from "../draw/format.ts";
import { fit, gap, type Line, span, wrap } from "../draw/line.ts";
import { healthOf } from "../model/health.ts";
import type { Watched } from "../model/history.ts";
import type { Readings } from "../model/monitor.ts";
import type { Place } from "../model/navigation.ts";
import { eventSheet, NO_QUERY } from "../model/sheets.ts";
import { titleOf, viewOf } from "../views/index.ts";
import { traceLines, tracesOf } from "./flow_lines.ts";
import { stateLine } from "./health_lines.ts";
import { Lines, Panel } from "./panel.tsx";
import { Excerpt } from "./table.tsx";
import { Welcome } from "./welcome.tsx";

export const SMALLEST_CARD = 4;
const LARGEST_CARD = 12;
const GUTTER = 3;

export function failureLines({ failures }: Readings, width: number): Line[] {
  return failures.slice(0, 2).flatMap(({ message, remedy }) =>
    wrap(`${message}. ${remedy}`, width, undefined, [span(" ▲ ", "yellow")])
  );
}

export function visibleCards(readings: Readings, { width, height }: Area): number {
  return Math.max(1, Math.floor((height - failureLines(readings, width).length) / SMALLEST_CARD));
}

interface OverviewProps {
  readonly area: Area;
  readonly readings: Readings;
  /** Absent in a frame that takes no keys. */
  readonly place?: Place;
}

export function Overview({ area, readings, place }: OverviewProps): ReactNode {
  const { services } = readings;
  const failures = failureLines(readings, area.width);
  const top = place?.top ?? 0;
  const shown = services.slice(top, top + visibleCards(readings, area));
  const isAnyThere = services.some(({ presence }) => presence !== "stopped");
  const fairShare = Math.floor((area.height - failures.length) * 0.75 / shown.length);
  const cardHeight = place && isAnyThere ? clamp(fairShare, SMALLEST_CARD, LARGEST_CARD) : SMALLEST_CARD;
  const [notice, ...areas] = stack(area, [
    { least: failures.length, most: failures.length },
    ...shown.map(() => ({ least: cardHeight, most: cardHeight })),
    { least: 3 },
  ]);
  const rest = areas[shown.length];
  return (
    <>
      {notice && <Lines area={notice} lines={failures} />}
      {shown.map((service, index) => {
        const [area, position] = [areas[index], top + index];
        const count = shown.length < services.length ? ` (${position + 1} of ${services.length})` : "";
        return area && (
          <Card key={service.id} {...{ area, service, count }} isSelected={position === place?.cursor} />
        );
      })}
      {rest && (isAnyThere
        ? <Excerpt area={rest} sheet={eventSheet(services, NO_QUERY)} isBare />
        : <Welcome area={rest} takesKeys={place !== undefined} />)}
    </>
  );
}

interface CardProps {
  readonly area: Area;
  readonly service: Watched;
  readonly count: string;
  readonly isSelected: boolean;
}

function Card({ area, service, count, isSelected }: CardProps): ReactNode {
  const { status } = service.snapshot;
  const { width, height } = inside(area);
  const health = healthOf(service);
  const flows = viewOf(status).flows(status).slice(0, 2);
  const widths = sideBySide({ ...area, width: width + GUTTER }, flows.length).map(({ width }) =>
    width - GUTTER
  );
  const graphs = flows.map((flow, index) =>
    traceLines(tracesOf(service, flow, index)[0], widths[index], height - 1, [span(`${flow.title}  `)])
  );
  const rows = Array.from(
    { length: height - 1 },
    (_, row) =>
      graphs.flatMap((lines, index) => [gap(index === 0 ? 0 : GUTTER), ...fit(lines[row], widths[index])]),
  );
  return (
    <Panel
      {...{ area, isSelected }}
      title={titleOf(status) + count}
      note={vitalsOf(service)}
      lines={[[...stateLine(health), span(health.reason)], ...rows]}
    />
  );
}

export function vitalsOf({ presence, snapshot: { status } }: Watched): string {
  if (presence !== "running") return "";
  return [viewOf(status).load?.(status), `up ${age(status.uptimeSeconds)}`].filter(Boolean).join(", ");
}
