/** The words of one command, to be run as root. */
export type Command = readonly string[];

/** A `warning` may be what the user meant. `unchecked` says nothing either way. */
export type Result = "ok" | "fault" | "warning" | "unchecked";

export interface Finding {
  readonly result: Result;
  readonly message: string;
  readonly fix: readonly Command[];
}

const giving = (result: Result) => (message: string, ...fix: Command[]): Finding => ({
  result,
  message,
  fix,
});

export const ok = giving("ok");
export const fault = giving("fault");
export const warning = giving("warning");
export const unchecked = giving("unchecked");

const MOST_LISTED = 4;

export function listed(items: readonly string[]): string {
  const unique = [...new Set(items)];
  const more = unique.length - MOST_LISTED;
  return unique.slice(0, MOST_LISTED).join(", ") + (more > 0 ? ` and ${more} more` : "");
}
