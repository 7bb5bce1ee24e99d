import { invalidInput } from "../base/errors.ts";
import { parseDecimal, quote } from "../base/text.ts";
import { formatIpv4, formatIpv6, type Ipv4, type Ipv6, parseIpv4, parseIpv6 } from "./address.ts";

export interface Ipv4Prefix {
  readonly family: 4;
  readonly address: Ipv4;
  readonly length: number;
}

export interface Ipv6Prefix {
  readonly family: 6;
  readonly address: Ipv6;
  readonly length: number;
}

export type Prefix = Ipv4Prefix | Ipv6Prefix;

/** The first `length` bits of a word, signed. Lengths beyond 0..32 saturate, unlike JavaScript's shifts. */
export function wordMask(length: number): number {
  return length <= 0 ? 0 : length >= 32 ? -1 : -1 << (32 - length);
}

/** The prefix of this length that holds `address`. */
export function ipv4Prefix(address: Ipv4, length: number): Ipv4Prefix {
  return { family: 4, address: (address & wordMask(length)) >>> 0, length };
}

/** The prefix of this length that holds `address`. */
export function ipv6Prefix(address: Ipv6, length: number): Ipv6Prefix {
  const hostBits = BigInt(128 - length);
  return { family: 6, address: (address >> hostBits) << hostBits, length };
}

/** The same for an address of either family. */
export function prefixOf(address: Ipv4 | Ipv6, length: number): Prefix {
  return typeof address === "number" ? ipv4Prefix(address, length) : ipv6Prefix(address, length);
}

/** The prefix that holds this address alone. */
export function hostPrefix(address: Ipv4 | Ipv6): Prefix {
  return prefixOf(address, typeof address === "number" ? 32 : 128);
}

/** Parses `ADDRESS[/LENGTH]`; a bare address is a /32. Host bits are refused. */
export function parseIpv4Prefix(text: string): Ipv4Prefix {
  const [addressText, length] = splitLength(text, 32);
  const address = parseIpv4(addressText);
  return withoutHostBits(text, address, ipv4Prefix(address, length));
}

/** Parses `ADDRESS[/LENGTH]`; a bare address is a /128. Host bits are refused. */
export function parseIpv6Prefix(text: string): Ipv6Prefix {
  const [addressText, length] = splitLength(text, 128);
  const address = parseIpv6(addressText);
  return withoutHostBits(text, address, ipv6Prefix(address, length));
}

export function parsePrefix(text: string): Prefix {
  return text.includes(":") ? parseIpv6Prefix(text) : parseIpv4Prefix(text);
}

export function formatPrefix(prefix: Prefix): string {
  return `${prefix.family === 4 ? formatIpv4(prefix.address) : formatIpv6(prefix.address)}/${prefix.length}`;
}

/** Whether every address of `inner` is in `outer`. */
export function contains(outer: Prefix, inner: Prefix): boolean {
  if (outer.family !== inner.family || inner.length < outer.length) return false;
  return prefixOf(inner.address, outer.length).address === outer.address;
}

/** Orders by family, address and length. */
export function comparePrefixes(one: Prefix, other: Prefix): number {
  if (one.family !== other.family) return one.family - other.family;
  return one.address < other.address ? -1 : one.address > other.address ? 1 : one.length - other.length;
}

/** The fewest prefixes that hold exactly these addresses, which are distinct and in order. */
export function aggregateIpv4(addresses: readonly Ipv4[]): Ipv4Prefix[] {
  const prefixes: Ipv4Prefix[] = [];
  for (let at = 0, size = 1; at < addresses.length; at += size) {
    const first = addresses[at];
    size = 1;
    while (first % (2 * size) === 0 && addresses[at + 2 * size - 1] === first + 2 * size - 1) size *= 2;
    prefixes.push(ipv4Prefix(first, 32 - Math.log2(size)));
  }
  return prefixes;
}

function splitLength(text: string, width: number): [address: string, length: number] {
  const slash = text.indexOf("/");
  if (slash < 0) return [text, width];
  const length = parseDecimal(text.slice(slash + 1), 0, width);
  if (length !== undefined) return [text.slice(0, slash), length];
  throw invalidInput(
    `${quote(text)} has no valid prefix length`,
    `Write a length from 0 to ${width} after the slash.`,
  );
}

function withoutHostBits<P extends Prefix>(text: string, address: Ipv4 | Ipv6, prefix: P): P {
  if (prefix.address === address) return prefix;
  throw invalidInput(
    `${quote(text)} has host bits set beyond /${prefix.length}`,
    `Write ${formatPrefix(prefix)}, or a longer prefix length.`,
  );
}
