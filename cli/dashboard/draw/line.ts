// Lines of styled text, measured in terminal cells. Everything on the screen passes through `span`.
import stringWidth from "string-width";
import { printable } from "../../../lib/base/text.ts";

/** Only the basic colours, so that the terminal's own theme applies. */
const CODES = { bold: 1, dim: 2, inverse: 7, red: 31, green: 32, yellow: 33, magenta: 35, cyan: 36 } as const;

export type Style = keyof typeof CODES;

export interface Span {
  readonly text: string;
  readonly width: number;
  readonly style?: Style;
}

export type Line = readonly Span[];

/** Latin text and our own symbols take a cell each, and measuring them properly is slow. */
const PLAIN = /^[ -~·…←-↓─-◿]*$/;
const graphemes = new Intl.Segmenter();

export function span(raw: string, style?: Style): Span {
  if (PLAIN.test(raw)) return { text: raw, width: raw.length, style };
  const text = printable(raw);
  return { text, width: stringWidth(text), style };
}

export function gap(width: number): Span {
  return span(" ".repeat(Math.max(0, width)));
}

export function widthOf(line: Line): number {
  return line.reduce((total, { width }) => total + width, 0);
}

export function restyle(line: Line, style: Style): Line {
  return line.map((part) => ({ ...part, style }));
}

/** The longest start of the text that fits. */
function head({ text, width, style }: Span, room: number): Span {
  if (PLAIN.test(text) || width <= room) return span(width <= room ? text : text.slice(0, room), style);
  let kept = "";
  for (const { segment } of graphemes.segment(text)) {
    if ((room -= stringWidth(segment)) < 0) break;
    kept += segment;
  }
  return span(kept, style);
}

/** Ends a line that is too long with an ellipsis. */
export function clip(line: Line, width: number): Line {
  if (widthOf(line) <= width) return line;
  if (width <= 0) return [];
  const kept: Span[] = [];
  for (const part of line) {
    const room = width - 1 - widthOf(kept);
    if (part.width > room) return [...kept, head(part, room), span("…", part.style)];
    kept.push(part);
  }
  return kept;
}

/** Clips or pads a line to exactly this width. */
export function fit(line: Line, width: number, align: "left" | "right" = "left"): Line {
  const clipped = clip(line, width);
  const padding = gap(width - widthOf(clipped));
  return align === "left" ? [...clipped, padding] : [padding, ...clipped];
}

/** One part at each end. The right one gives way if both do not fit. */
export function spread(left: Line, right: Line, width: number): Line {
  const room = width - widthOf(left) - widthOf(right);
  return room > 0 ? [...left, gap(room), ...right] : fit(left, width);
}

/** Fills lines with whole items. */
export function pack(items: readonly Line[], width: number, spacing: number): Line[] {
  const lines: Span[][] = [];
  for (const item of items) {
    const last = lines.at(-1);
    if (last && widthOf(last) + spacing + widthOf(item) <= width) last.push(gap(spacing), ...item);
    else lines.push([...item]);
  }
  return lines;
}

/** Breaks text between words, the first line after `lead` and the others under it. */
export function wrap(text: string, width: number, style?: Style, lead: Line = []): Line[] {
  const indent = widthOf(lead);
  return pack(text.split(" ").map((word) => [span(word, style)]), width - indent, 1)
    .map((line, index) => [...index === 0 ? lead : [gap(indent)], ...line]);
}

export function paint(line: Line, coloured: boolean): string {
  return line.map(({ text, style }) => coloured && style ? `\x1b[${CODES[style]}m${text}\x1b[0m` : text).join(
    "",
  );
}
