import { invalidInput } from "../base/errors.ts";
import { quote } from "../base/text.ts";

/** Reads bytes as people paste them: with spaces, colons, commas, dashes, `0x` or `\x`, in either case. */
export function parsePastedHex(text: string): Uint8Array {
  const groups = text.split(/(?:[\s:,;."'{}[\]-]|0x|\\x)+/i).filter((group) => group !== "");
  const remedy = "Paste the option's bytes in hexadecimal, such as 005f0020... or 00:5f:00:20:...";
  if (groups.length === 0) throw invalidInput("there are no bytes to decode", remedy);
  const stray = /[^\da-f]/iu.exec(groups.join(""));
  if (stray) {
    throw invalidInput(`${quote(stray[0])} is not a hexadecimal digit (after ${stray.index} digits)`, remedy);
  }
  // ISC dhclient drops each byte's leading zero.
  const isByteByByte = groups.length > 1 && groups.every((group) => group.length <= 2);
  const digits = groups.map((group) => isByteByByte ? group.padStart(2, "0") : group).join("");
  if (digits.length % 2 === 0) return Uint8Array.fromHex(digits);
  throw invalidInput(
    `there are ${digits.length} hexadecimal digits, which is not a whole number of bytes`,
    "Check that all of it was copied, with any leading zero.",
  );
}
