/** @jsxRuntime classic */
import React, { createContext, type ReactNode, useContext, useEffect } from "react";
import type { ListRequest } from "../../../lib/service/control_protocol.ts";
import { type Area, inside } from "../draw/area.ts";
import { grouped } from "../draw/format.ts";
import { grid, spelledOut } from "../draw/grid.ts";
import { fit, gap, type Line, restyle, span, wrap } from "../draw/line.ts";
import type { Place } from "../model/navigation.ts";
import { NO_QUERY, type Query, requestFor, type Sheet } from "../model/sheets.ts";
import { Panel } from "./panel.tsx";

/** The selected row in full, under a rule. */
const DETAIL_LINES = 2;
const MARGIN = 2;

export const WatchTable = createContext<((id: string, request: ListRequest) => () => void) | undefined>(
  undefined,
);

/** Keeps the rows that a component shows coming for as long as it is on the screen. */
export function useRows({ source }: Sheet, query: Query, top: number, height: number): void {
  const watch = useContext(WatchTable);
  const request = source && requestFor(source.table, query, top, height);
  useEffect(() => source && request && watch?.(source.id, request), [
    watch,
    source?.id,
    JSON.stringify(request),
  ]);
}

export function visibleRows(area: Area): number {
  return inside(area).height - 2 - DETAIL_LINES;
}

interface TableProps {
  readonly area: Area;
  readonly sheet: Sheet;
  readonly place: Place;
}

export function Table({ area, sheet, place }: TableProps): ReactNode {
  const { width } = inside(area);
  const height = visibleRows(area);
  useRows(sheet, place, place.top, height);
  // Until the rows that were scrolled to come, the nearest ones stay.
  const start = Math.max(0, Math.min(place.top - sheet.first, sheet.rows.length - height));
  const rows = sheet.rows.slice(start, start + height);
  const selected = sheet.rows[place.cursor - sheet.first];
  const [heading, ...lines] = grid(sheet.columns, rows, width - MARGIN, place.order);
  const body: Line[] = rows.length === 0
    ? wrap(sheet.absence, width, "dim", [gap(MARGIN)])
    : lines.map((line, index) =>
      rows[index] === selected
        ? restyle(fit([span("▸ "), ...line], width), "inverse")
        : [gap(MARGIN), ...line]
    );
  return (
    <Panel
      area={area}
      title={place.filter === "" ? sheet.title : `${sheet.title} matching "${place.filter}"`}
      note={positionIn(sheet, place.cursor)}
      lines={[
        [gap(MARGIN), ...heading],
        ...Array.from({ length: height }, (_, index) => body[index] ?? []),
        ...selected ? [[span("─".repeat(width), "dim")], ...spelledOut(sheet.columns, selected, width)] : [],
      ]}
    />
  );
}

function positionIn({ reach, matched, total }: Sheet, cursor: number): string {
  return [
    `${grouped(Math.min(cursor + 1, reach))} of ${reach < matched ? "the first " : ""}${grouped(reach)}`,
    ...reach < total ? [`${grouped(total)} in all`] : [],
  ].join(", ");
}

interface ExcerptProps {
  readonly area: Area;
  readonly sheet: Sheet;
  /** Without a heading. */
  readonly isBare?: boolean;
}

/** The first rows of a table. */
export function Excerpt({ area, sheet, isBare }: ExcerptProps): ReactNode {
  const { width, height } = inside(area);
  useRows(sheet, NO_QUERY, 0, height);
  const rows = sheet.rows.slice(0, isBare ? height : height - 1);
  const columns = isBare ? sheet.columns.map((column) => ({ ...column, title: "" })) : sheet.columns;
  return (
    <Panel
      area={area}
      title={sheet.title}
      note={rows.length < sheet.total ? `${rows.length} of ${grouped(sheet.total)}` : undefined}
      lines={rows.length === 0
        ? wrap(sheet.absence, width, "dim")
        : grid(columns, rows, width).slice(isBare ? 1 : 0)}
    />
  );
}
