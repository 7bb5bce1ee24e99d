import { type Line, type Span, span, type Style, wrap } from "../draw/line.ts";
import type { Health } from "../views/view.ts";

/** Each level has a shape as well as a colour. */
const MARKS: Readonly<Record<Health["level"], readonly [string, Style]>> = {
  good: ["●", "green"],
  quiet: ["○", "dim"],
  doubtful: ["▲", "yellow"],
  bad: ["■", "red"],
};

export function markOf({ level }: Pick<Health, "level">): Span {
  return span(...MARKS[level]);
}

export function stateLine(health: Health): Line {
  const [mark, style] = MARKS[health.level];
  return [span(`${mark} ${health.state}${health.reason ? ": " : ""}`, style)];
}

export function healthLines(health: Health, width: number): Line[] {
  return [
    ...wrap(health.reason, width, undefined, stateLine(health)),
    ...health.advice ? wrap(health.advice, width, "dim", [span("  ")]) : [],
  ];
}
