import { invalidInput } from "../../base/errors.ts";
import { opaqueString } from "../../base/precis.ts";

export interface User {
  readonly name: string;
  readonly password: string;
}

/** RFC 8489 section 14.3. */
export const LONGEST_NAME_BYTES = 508;

export function prepareUser(name: string, password: string): User {
  const user = { name: opaqueString(name, "username"), password: opaqueString(password, "password") };
  if (new TextEncoder().encode(user.name).length <= LONGEST_NAME_BYTES) return user;
  throw invalidInput("the username is too long", `Use at most ${LONGEST_NAME_BYTES} bytes.`);
}

/** Parses `NAME:PASSWORD`. The name ends at the first colon; a colon in it is written `\:`. */
export function parseUser(text: string): User {
  const colon = text.search(/(?<!\\):/);
  if (colon < 0) throw invalidInput("the user has no password", "Write it as NAME:PASSWORD.");
  return prepareUser(text.slice(0, colon).replaceAll("\\:", ":"), text.slice(colon + 1));
}
