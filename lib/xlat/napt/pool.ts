// The outside addresses and ports that bindings are given.
import { invalidInput } from "../../base/errors.ts";
import { parseDecimal, quote } from "../../base/text.ts";
import {
  comparePrefixes,
  formatPrefix,
  type Ipv4Prefix,
  parseIpv4Prefix,
  wordMask,
} from "../../ip/prefix.ts";
import { isForwardableIpv4 } from "../../ip/special_addresses.ts";
import { type PortRange, PORTS, SYSTEM_PORTS } from "../../map/port_set.ts";
import { findOverlap } from "../../map/rule_table.ts";

export interface PoolEntry {
  readonly prefix: Ipv4Prefix;
  readonly ranges: readonly PortRange[];
}

export const USER_PORTS: PortRange = [SYSTEM_PORTS, PORTS - 1];
/** The packet path goes through the entries one by one. */
const MOST_ENTRIES = 64;
const SHORTEST_PREFIX = 8;

/** Parses `CIDR[:LO-HI]`. */
export function parsePoolEntry(text: string): PoolEntry {
  const [addresses, ...rest] = text.split(":");
  if (rest.length > 1) {
    throw invalidInput(`${quote(text)} is not IPv4`, "Write it as in 192.0.2.0/28:1024-65535.");
  }
  const prefix = parseIpv4Prefix(addresses);
  if (prefix.length < SHORTEST_PREFIX || !isForwardableIpv4(prefix.address)) {
    throw invalidInput(
      `${quote(addresses)} holds addresses that no router forwards`,
      "Use unicast addresses.",
    );
  }
  return { prefix, ranges: [rest.length === 0 ? USER_PORTS : parsePortRange(rest[0])] };
}

/** Parses `LO-HI`, or one port. */
export function parsePortRange(text: string): PortRange {
  const ends = text.split("-").map((port) => parseDecimal(port, 1, PORTS - 1));
  const [first, last] = [ends[0], ends.at(-1)];
  if (ends.length > 2 || first === undefined || last === undefined || first > last) {
    throw invalidInput(`${quote(text)} is not a range of ports`, "Write it as LOW-HIGH, within 1-65535.");
  }
  return [first, last];
}

export function formatPoolEntry({ prefix, ranges }: PoolEntry): string {
  return `${formatPrefix(prefix)}:${ranges.map((range) => range.join("-")).join(",")}`;
}

/** Joins the entries of one prefix, and refuses prefixes that overlap in any other way. */
export function mergePoolEntries(entries: readonly PoolEntry[]): PoolEntry[] {
  const merged = [...Map.groupBy(entries, ({ prefix }) => formatPrefix(prefix)).values()]
    .map((same) => ({ prefix: same[0].prefix, ranges: same.flatMap(({ ranges }) => ranges) }))
    .sort((a, b) => comparePrefixes(a.prefix, b.prefix));
  const overlap = findOverlap(merged, ({ prefix }) => prefix)?.map(({ prefix }) => formatPrefix(prefix));
  if (overlap) throw invalidInput(`${overlap[0]} holds ${overlap[1]}`, "List each address under one prefix.");
  if (merged.length > MOST_ENTRIES) {
    throw invalidInput(
      `the pool has ${merged.length} prefixes, over ${MOST_ENTRIES}`,
      "Use fewer, shorter ones.",
    );
  }
  return merged;
}

/** The ports that go with an address. */
export class PortList {
  /** In order. */
  readonly ports: Uint16Array;
  /** How many of them are system ports. */
  readonly systemCount: number;
  readonly #isMember = new Uint8Array(PORTS);

  constructor(ranges: readonly PortRange[]) {
    for (const [first, last] of ranges) this.#isMember.fill(1, Math.max(1, first), last + 1);
    this.ports = Uint16Array.from(this.#isMember.keys()).filter((port) => this.has(port));
    this.systemCount = this.ports.findLastIndex((port) => port < SYSTEM_PORTS) + 1;
  }

  has(port: number): boolean {
    return this.#isMember[port] === 1;
  }
}

/** Addresses here are signed, as on the packet path. */
export class Pool {
  readonly addressCount: number;
  readonly #entries: readonly { first: number; mask: number; size: number; ports: PortList }[];

  constructor(entries: readonly PoolEntry[]) {
    this.#entries = entries.map(({ prefix: { address, length }, ranges }) => ({
      first: address | 0,
      mask: wordMask(length),
      size: 2 ** (32 - length),
      ports: new PortList(ranges),
    }));
    this.addressCount = this.#entries.reduce((total, { size }) => total + size, 0);
  }

  /** Undefined for an address outside the pool. */
  portsOf(address: number): PortList | undefined {
    const entries = this.#entries;
    for (let at = 0; at < entries.length; at++) {
      if ((address & entries[at].mask) === entries[at].first) return entries[at].ports;
    }
    return undefined;
  }

  /** The addresses in a circle: any number gives one. */
  addressAt(index: number): number {
    let [at, rest] = [0, index % this.addressCount];
    while (rest >= this.#entries[at].size) rest -= this.#entries[at++].size;
    return (this.#entries[at].first + rest) | 0;
  }
}
