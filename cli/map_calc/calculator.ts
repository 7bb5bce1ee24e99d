import type { PortRange } from "../../lib/map/port_set.ts";
import type { Finding } from "../../lib/map/query.ts";
import type { Painter } from "../framework/output.ts";

export type Value = string | number | PortRange[];

/** A calculator's way from a query to each thing that can be printed about it. */
export interface Calculator<Found extends Finding> {
  /** Starts the names of its shell variables. */
  readonly variablePrefix: string;
  readonly fields: Readonly<Record<string, (found: Found) => Value>>;
  /** Throws a NatkitError when there is no answer. */
  find(query: string): Found;
  /** The answer for people, without a final newline. */
  explain(found: Found, query: string, paint: Painter): string;
  /** Whether `explain` gives one line, so that answers need no gap between them. */
  readonly isBrief?: boolean;
  /** The subscriber's nftables rule set, where there is such a thing. */
  ruleSet?(found: Found): string;
}

/** A range as `first-last`, and a list with spaces between, as a shell loop wants it. */
export function formatValue(value: Value): string {
  return typeof value === "object" ? value.map(formatRange).join(" ") : String(value);
}

export function formatRange([first, last]: PortRange): string {
  return first === last ? String(first) : `${first}-${last}`;
}
