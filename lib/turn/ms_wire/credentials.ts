// In MS-TURN a name and a password are bytes, not text (section 2.2.2.2).
import { Buffer, isUtf8 } from "node:buffer";
import { invalidInput } from "../../base/errors.ts";
import { LONGEST_NAME_BYTES } from "../../stun/auth/user.ts";

export interface BinaryUser {
  readonly name: Uint8Array;
  readonly password: Uint8Array;
}

/** What a user is looked up, counted and listed by. */
export function nameAsText(name: Uint8Array): string {
  const isText = isUtf8(name) && name.every((byte) => byte >= 0x20);
  return isText ? Buffer.from(name).toString() : `base64:${name.toBase64()}`;
}

export function checkBinaryUser(user: BinaryUser): BinaryUser {
  if (user.name.length > 0 && user.name.length <= LONGEST_NAME_BYTES && user.password.length > 0) return user;
  throw invalidInput(
    "the username or the password is empty, or the username is too long",
    `Use a password, and a name of 1 to ${LONGEST_NAME_BYTES} bytes.`,
  );
}

/** Parses `NAME:PASSWORD` with each in base64. */
export function parseBase64User(text: string): BinaryUser {
  const parts = text.split(":");
  let decoded: Uint8Array[] = [];
  try {
    decoded = parts.map((part) => Uint8Array.fromBase64(part));
  } catch {
    // The runtime's own message might quote the password.
  }
  if (decoded.length === 2) return checkBinaryUser({ name: decoded[0], password: decoded[1] });
  throw invalidInput(
    "the user is not two pieces of base64",
    "Encode the name and the password, and put a colon between.",
  );
}
