/** @jsxRuntime classic */
import React, { Fragment, type ReactNode } from "react";
import type { PortsRow, TableName } from "../../../lib/service/tables.ts";
import { type Area, type Claim, clamp, inside, sideBySide, stack } from "../draw/area.ts";
import { meter, portStrips, styleOfFullness } from "../draw/charts.ts";
import { plain } from "../draw/format.ts";
import { fit, type Line, pack, span } from "../draw/line.ts";
import { healthOf } from "../model/health.ts";
import type { Watched } from "../model/history.ts";
import type { Readings } from "../model/monitor.ts";
import { detailsOf, eventSheet, faultSheet, NO_QUERY, type Sheet, tableSheet } from "../model/sheets.ts";
import { titleOf, viewOf } from "../views/index.ts";
import { traceLines, tracesOf } from "./flow_lines.ts";
import { healthLines } from "./health_lines.ts";
import { vitalsOf } from "./overview.tsx";
import { Lines, Panel } from "./panel.tsx";
import { Excerpt, useRows } from "./table.tsx";

const TWO_COLUMNS_FROM = 130;
const MOST_PORT_PARTS = 64;
const GAUGE_LABEL = 10;
/** The tables worth a glance, the best first. */
const EXCERPTS: readonly TableName[] = ["talkers", "sessions", "allocations", "users", "mappings", "leases"];

interface Section extends Claim {
  draw(area: Area): ReactNode;
}

function Stack(
  { area, sections }: { readonly area: Area; readonly sections: readonly Section[] },
): ReactNode {
  return stack(area, sections).map((area, index) =>
    area && <Fragment key={index}>{sections[index].draw(area)}</Fragment>
  );
}

interface SummaryProps {
  readonly area: Area;
  readonly readings: Readings;
  readonly service: Watched;
}

/** A service at a glance. What does not fit is left out, and has a page of its own. */
export function Summary({ area, readings, service }: SummaryProps): ReactNode {
  const { status, tables } = service.snapshot;
  const isWide = area.width >= TWO_COLUMNS_FROM && area.height >= 28;
  const verdict = healthLines(healthOf(service), area.width - 2).slice(0, 4);
  const facts = factLines(service, inside(sideBySide(area, isWide ? 2 : 1)[0]).width);
  const faults = faultSheet(service, NO_QUERY);
  const hasBits = viewOf(status).flows(status).some(({ bytes }) => bytes);
  const listed = EXCERPTS.filter((table) => tables.includes(table)).slice(0, isWide ? 3 : 1);

  const head: Section[] = [{
    least: verdict.length,
    most: verdict.length,
    draw: (area) => <Lines area={{ ...area, left: area.left + 2, width: area.width - 2 }} lines={verdict} />,
  }, {
    least: !hasBits ? 4 : tables.includes("ports") ? 6 : clamp(Math.floor(area.height * 0.45), 6, 9),
    weight: hasBits ? 2.2 : 1.2,
    draw: (area) => <Flows {...{ area, service }} />,
  }];
  const explanations: Section[] = [
    ...tables.filter((table) => table === "ports").map((table): Section => ({
      least: 5,
      most: 5,
      draw: (area) => <Ports area={area} sheet={tableSheet(readings, service, table)} />,
    })),
    {
      least: Math.min(4, Math.max(1, faults.total) + 2),
      most: isWide && listed.length === 0 ? undefined : Math.max(isWide ? 3 : 1, faults.total) + 2,
      weight: 1.5,
      draw: (area) => <Excerpt area={area} sheet={faults} isBare />,
    },
    {
      least: Math.min(4, facts.length + 2),
      most: facts.length + 2,
      weight: 2,
      draw: (area) => <Panel area={area} title={titleOf(status)} note={vitalsOf(service)} lines={facts} />,
    },
  ];
  const excerpts = listed.map((table, index): Section => {
    const sheet = tableSheet(readings, service, table);
    const most = isWide && index === listed.length - 1 ? undefined : Math.max(5, sheet.total) + 3;
    return { least: hasBits ? 5 : 7, most, weight: 3, draw: (area) => <Excerpt {...{ area, sheet }} /> };
  });
  const events: Section = {
    least: 3,
    draw: (area) => <Excerpt area={area} sheet={eventSheet([service], NO_QUERY)} isBare />,
  };
  if (!isWide) return <Stack area={area} sections={[...head, ...explanations, ...excerpts, events]} />;

  const columns = excerpts.length > 0 ? [[...explanations, events], excerpts] : [explanations, [events]];
  const below: Section = {
    least: 15,
    weight: 3.5,
    draw: (area) =>
      sideBySide(area, 2).map((area, index) => <Stack key={index} area={area} sections={columns[index]} />),
  };
  return <Stack area={area} sections={[...head, below]} />;
}

function Flows({ area, service }: { readonly area: Area; readonly service: Watched }): ReactNode {
  const { status } = service.snapshot;
  const flows = viewOf(status).flows(status);
  return sideBySide(area, flows.length).map((area, index) => {
    const { width, height } = inside(area);
    const [first, second] = tracesOf(service, flows[index], index);
    const secondHeight = second ? Math.max(2, Math.floor(height * 0.4)) : 0;
    const lines = [
      ...traceLines(first, width, height - secondHeight),
      ...second ? traceLines(second, width, secondHeight) : [],
    ];
    return <Panel key={index} area={area} title={flows[index].title} lines={lines} />;
  });
}

function Ports({ area, sheet }: { readonly area: Area; readonly sheet: Sheet }): ReactNode {
  useRows(sheet, NO_QUERY, 0, MOST_PORT_PARTS);
  const parts = sheet.rows as unknown as readonly PortsRow[];
  if (parts.length === 0) {
    return <Panel area={area} title="Port set" lines={[[span(sheet.absence, "dim")]]} />;
  }
  const note = `from ${parts[0].firstPort} to ${parts[parts.length - 1].lastPort}`;
  return <Panel area={area} title="Port set" note={note} lines={portStrips(parts, inside(area).width)} />;
}

/** The gauges, then every key of the status. */
function factLines(service: Watched, width: number): Line[] {
  const { status } = service.snapshot;
  const gauges = viewOf(status).gauges?.(service) ?? [];
  const textWidth = 2 + Math.max(0, ...gauges.map(({ text }) => text.length));
  const meters = gauges.map(({ label, share, text, isCapacity }) => [
    ...fit([span(label)], GAUGE_LABEL),
    ...meter(
      share,
      Math.max(1, width - GAUGE_LABEL - textWidth),
      isCapacity ? styleOfFullness(share) : "cyan",
    ),
    ...fit([span(text)], textWidth, "right"),
  ]);
  const pairs = detailsOf(status).filter(([key, value]) => key !== "reason" && plain(value) !== "-");
  return [
    ...meters,
    ...pack(pairs.map(([key, value]) => [span(`${key} `, "dim"), span(plain(value))]), width, 2),
  ];
}
