// Whatever a query holds stays text in each place that we write it.
import { printable } from "../../lib/base/text.ts";

/** One word to a POSIX shell, on one line. */
export function shellQuote(text: string): string {
  return `'${printable(text).replaceAll("'", "'\\''")}'`;
}

/** One cell (RFC 4180) on one line, which a spreadsheet does not take for a formula. */
export function csvCell(text: string): string {
  const inert = printable(text).replace(/^[=+\-@]/, "'$&");
  return /[",;]/.test(inert) ? `"${inert.replaceAll('"', '""')}"` : inert;
}

/** JSON.stringify leaves C1 controls and direction marks for a terminal to obey. */
export function jsonString(text: string): string {
  return JSON.stringify(text).replace(
    /[^ -~]/g,
    (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}
