import { printable } from "../../lib/base/text.ts";

/** A line for each counter that is not zero, or for all of them: name, value and explanation. */
export function formatCounters(
  counters: Readonly<Record<string, number>>,
  descriptions: Readonly<Record<string, string>>,
  withZeros = false,
): string[] {
  const rows = Object.entries(counters).filter(([, value]) => withZeros || value !== 0)
    .map(([name, value]) => [printable(name), String(value), printable(descriptions[name] ?? "")]);
  const width = (column: number): number => Math.max(...rows.map((row) => row[column].length));
  return rows.map(([name, value, text]) =>
    `  ${name.padEnd(width(0))}  ${value.padStart(width(1))}  ${text}`
  );
}
