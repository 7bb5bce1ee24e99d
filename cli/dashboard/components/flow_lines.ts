import { graph } from "../draw/charts.ts";
import { brief, measure } from "../draw/format.ts";
import { type Line, span, spread, type Style } from "../draw/line.ts";
import { seriesOf, type Watched } from "../model/history.ts";
import type { Flow } from "../views/view.ts";

const STYLES: readonly Style[] = ["cyan", "magenta", "yellow"];

export interface Trace {
  readonly values: readonly number[];
  readonly style: Style;
  format(value: number): string;
}

/** The bits a second, if the flow has any, and then the count a second. */
export function tracesOf(service: Watched, { noun, counts, bytes }: Flow, index: number): Trace[] {
  const style = STYLES[index % STYLES.length];
  const count: Trace = {
    values: seriesOf(service, counts),
    style,
    format: (value) => `${`${brief(value)} ${noun}`.trimEnd()}/s`,
  };
  if (bytes === undefined) return [count];
  const values = seriesOf(service, bytes).map((value) => value * 8);
  return [{ values, style, format: (value) => measure(value, "bit/s") }, count];
}

/** The present value and the graph's peak, over the graph. */
export function traceLines(
  { values, style, format }: Trace,
  width: number,
  height: number,
  lead: Line = [],
): Line[] {
  const peak = Math.max(0, ...values.slice(-width));
  const now = span(format(values.at(-1) ?? 0), "bold");
  return [
    spread([...lead, now], peak > 0 && height > 1 ? [span(`peak ${brief(peak)}`, "dim")] : [], width),
    ...graph(values, width, height - 1, style),
  ];
}
