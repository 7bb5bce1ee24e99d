import type { PortsRow } from "../../../lib/service/tables.ts";
import { grouped, percent } from "./format.ts";
import { fit, type Line, span, type Style } from "./line.ts";

const EIGHTHS = " ▁▂▃▄▅▆▇█";

/** Any value above zero shows, however small. */
function eighthsOf(share: number, rows: number): number {
  return share > 0 ? Math.max(1, Math.round(Math.min(1, share) * rows * 8)) : 0;
}

function block(eighths: number): string {
  return EIGHTHS[Math.max(0, Math.min(8, eighths))];
}

/** A column for each value, the newest at the right, scaled to the highest of those that fit. */
export function graph(values: readonly number[], width: number, height: number, style: Style): Line[] {
  const shown = values.slice(-width);
  const peak = Math.max(...shown);
  const levels = [
    ...Array(width - shown.length).fill(0),
    ...shown.map((value) => eighthsOf(value / peak, height)),
  ];
  return Array.from({ length: height }, (_, row) => {
    const cells = levels.map((level) => block(level - (height - 1 - row) * 8)).join("");
    return row < height - 1 ? [span(cells, style)] : onBaseline(cells, style);
  });
}

function onBaseline(cells: string, style: Style): Line {
  return (cells.match(/ +|[^ ]+/g) ?? []).map((run) =>
    run[0] === " " ? span("·".repeat(run.length), "dim") : span(run, style)
  );
}

export function styleOfFullness(share: number): Style {
  return share >= 0.9 ? "red" : share >= 0.7 ? "yellow" : "green";
}

export function meter(share: number, width: number, style: Style): Line {
  const filled = share > 0 ? Math.max(1, Math.floor(Math.min(1, share) * width)) : 0;
  return [span("■".repeat(filled), style), span("·".repeat(width - filled), "dim")];
}

const PORTS_LABEL = 5;
const PORTS_FIGURES = 19;

/** A strip for each protocol, from the set's first port to its last, as high as that part is full. */
export function portStrips(parts: readonly PortsRow[], width: number): Line[] {
  const cells = Math.max(1, width - PORTS_LABEL - PORTS_FIGURES);
  const sum = (rows: readonly PortsRow[], key: keyof PortsRow): number =>
    rows.reduce((total, row) => total + row[key], 0);
  const under = (cell: number): PortsRow[] => {
    const [first, end] = [cell, cell + 1].map((edge) => Math.floor(edge * parts.length / cells));
    return parts.slice(first, Math.max(first + 1, end));
  };
  return (["tcp", "udp", "icmp"] as const).map((protocol) => {
    const shareOf = (rows: readonly PortsRow[]): number => sum(rows, protocol) / sum(rows, "ports");
    const strip = Array.from({ length: cells }, (_, cell) => block(eighthsOf(shareOf(under(cell)), 1))).join(
      "",
    );
    const figures = `${grouped(sum(parts, protocol))}/${grouped(sum(parts, "ports"))}`;
    return [
      ...fit([span(protocol.toUpperCase())], PORTS_LABEL),
      ...onBaseline(strip, styleOfFullness(shareOf(parts))),
      ...fit([span(`${figures} ${percent(shareOf(parts)).padStart(4)}`)], PORTS_FIGURES, "right"),
    ];
  });
}
