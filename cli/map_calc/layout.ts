// The pieces of an answer for people.
import { formatBinary } from "../../lib/map/bits.ts";
import type { PortRange } from "../../lib/map/port_set.ts";
import type { Painter } from "../framework/output.ts";
import { formatRange } from "./calculator.ts";

export type Fact = readonly [label: string, value: string];

/** A run of bits in a diagram. One of no bits is left out. */
export interface Segment {
  readonly label: string;
  readonly bits: number;
  readonly value: string;
  readonly colour?: Parameters<Painter>[0];
}

/** A heading, its facts in two columns, and then any diagrams. */
export function formatReport(
  heading: string,
  facts: readonly Fact[],
  ...diagrams: readonly string[]
): string {
  const width = Math.max(...facts.map(([label]) => label.length));
  const lines = facts.map(([label, value]) => `  ${label.padEnd(width)}  ${value}`);
  return [[heading, ...lines].join("\n"), ...diagrams].join("\n\n");
}

/** Boxes side by side, under the number of the bit that each starts at. */
export function formatDiagram(segments: readonly Segment[], paint: Painter): string {
  const boxes = segments.filter(({ bits }) => bits > 0)
    .map((segment) => ({ ...segment, width: Math.max(segment.label.length, segment.value.length) }));
  const row = (part: "label" | "value"): string =>
    `| ${
      boxes.map((box) => {
        const cell = box[part].padEnd(box.width);
        return box.colour ? paint(box.colour, cell) : cell;
      }).join(" | ")
    } |`;
  let start = 0;
  const ruler = boxes.map(({ bits, width }) => String((start += bits) - bits).padEnd(width + 3)).join("");
  const border = `+${boxes.map(({ width }) => "-".repeat(width + 2)).join("+")}+`;
  return [paint("dim", `${ruler}${start}`), border, row("label"), row("value"), border]
    .map((line) => `  ${line}`).join("\n");
}

/** Binary while that stays readable. */
export function formatBits(value: number, length: number): string {
  return length <= 16
    ? formatBinary(value, length)
    : `0x${value.toString(16).padStart(Math.ceil(length / 4), "0")}`;
}

export function formatPsid(psid: number, length: number): string {
  return `${psid} (0x${psid.toString(16)}), ${countOf(length, "bit")}`;
}

export function countOf(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

/** How many ports there are, with the start and the end of their pattern. */
export function summarisePorts(ranges: readonly PortRange[]): string {
  const size = ranges[0][1] - ranges[0][0] + 1;
  const total = size * ranges.length;
  const shown = ranges.length <= 4
    ? ranges.map(formatRange)
    : [formatRange(ranges[0]), formatRange(ranges[1]), "...", formatRange(ranges[ranges.length - 1])];
  return `${total}${size > 1 && ranges.length > 1 ? ` in ${ranges.length} ranges of ${size}` : ""}: ${
    shown.join(", ")
  }`;
}
