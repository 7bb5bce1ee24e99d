import { invalidInput } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import { type Address, familyOf, formatAddress, tryParseAddress } from "./endpoint.ts";
import { parsePrefix } from "./prefix.ts";

/** Consecutive addresses of one family. */
export interface AddressRange {
  readonly first: Address;
  readonly last: Address;
}

/** Parses `ADDRESS`, `ADDRESS-ADDRESS` or `ADDRESS/LENGTH`. */
export function parseAddressRange(text: string): AddressRange {
  if (text.includes("/")) {
    const { family, address, length } = parsePrefix(text);
    return {
      first: address,
      last: family === 4 ? address + 2 ** (32 - length) - 1 : address + (1n << BigInt(128 - length)) - 1n,
    };
  }
  const ends = text.split("-").map((end) => tryParseAddress(end.trim()));
  const [first, last] = [ends[0], ends.at(-1)];
  const refuse = (fault: string): Error =>
    invalidInput(
      `${quote(text)} ${fault}`,
      "Write 192.0.2.1, 192.0.2.0-192.0.2.255 or 192.0.2.0/24, or the same in IPv6.",
    );
  if (first === undefined || last === undefined || ends.length > 2) throw refuse("is not an address range");
  if (familyOf(first) !== familyOf(last)) throw refuse("mixes IPv4 and IPv6");
  if (first > last) throw refuse("ends before it starts");
  return { first, last };
}

export function formatAddressRange({ first, last }: AddressRange): string {
  return first === last ? formatAddress(first) : `${formatAddress(first)}-${formatAddress(last)}`;
}

export function inRanges(ranges: readonly AddressRange[], address: Address): boolean {
  return ranges.some(({ first, last }) =>
    typeof first === typeof address && first <= address && address <= last
  );
}
