import { invalidInput } from "../base/errors.ts";
import { closest, quote } from "../base/text.ts";
import { withNetlink } from "./netlink.ts";
import { readLinks } from "./network_state.ts";

/** Throws for a name that this host has no interface of. */
export function checkInterfaces(wanted: readonly string[]): void {
  const names = withNetlink(readLinks).map(({ name }) => name);
  const stranger = wanted.find((name) => !names.includes(name));
  if (stranger === undefined) return;
  const near = closest(stranger, names);
  throw invalidInput(
    `there is no interface ${quote(stranger)}`,
    near ? `Did you mean ${near}?` : `Name one of: ${names.join(", ")}.`,
  );
}
