// Explicit address mappings (RFC 7757).
import { invalidInput } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import { ipv6ToWords } from "../ip/address.ts";
import {
  comparePrefixes,
  formatPrefix,
  type Ipv4Prefix,
  type Ipv6Prefix,
  parseIpv4Prefix,
  parseIpv6Prefix,
} from "../ip/prefix.ts";
import {
  buildPrefixTable,
  forEachSlot,
  IPV4_PAYLOAD,
  IPV6_PAYLOAD,
  PrefixTable,
  type PrefixTableData,
} from "../ip/prefix_table.ts";
import { readBits, writeBits } from "./bits.ts";

export interface Eam {
  readonly ipv4: Ipv4Prefix;
  readonly ipv6: Ipv6Prefix;
}

/** Parses `V4[/LENGTH]=V6[/LENGTH]`. */
export function parseEam(text: string): Eam {
  const sides = text.split("=").map((side) => side.trim());
  if (sides.length === 2) return pairPrefixes(sides[0], sides[1]);
  throw invalidInput(
    `${quote(text)} is not a mapping`,
    "Write IPV4=IPV6, such as 192.0.2.10=2001:db8:6::10.",
  );
}

/** Makes a mapping of an IPv4 and an IPv6 prefix, given in either order. */
export function pairPrefixes(one: string, other: string): Eam {
  const [ipv4Text, ipv6Text] = one.includes(":") && !other.includes(":") ? [other, one] : [one, other];
  const eam = { ipv4: parseIpv4Prefix(ipv4Text), ipv6: parseIpv6Prefix(ipv6Text) };
  // Section 3.2: every bit of the IPv4 suffix needs a place in the IPv6 suffix.
  if (32 - eam.ipv4.length <= 128 - eam.ipv6.length) return eam;
  throw invalidInput(
    `${formatPrefix(eam.ipv4)} has more addresses than ${formatPrefix(eam.ipv6)}`,
    `Make the IPv6 prefix a /${96 + eam.ipv4.length} or shorter.`,
  );
}

export function formatEam({ ipv4, ipv6 }: Eam): string {
  return `${formatPrefix(ipv4)}=${formatPrefix(ipv6)}`;
}

/** A built table, in shared memory. Each slot's payload is the mapping's `shapeOf`, then its other prefix. */
export interface EamTableData {
  readonly byIpv4: PrefixTableData;
  readonly byIpv6: PrefixTableData;
}

/** The length of the IPv6 prefix and of the IPv4 suffix, a byte each. */
function shapeOf({ ipv4, ipv6 }: Eam): number {
  return (ipv6.length << 8) | (32 - ipv4.length);
}

/**
 * Prefixes may overlap, and the longest wins (section 5), but one prefix may not map to two.
 * `originOf` names where a mapping came from, for the error.
 */
export function buildEamTable(eams: readonly Eam[], originOf: (index: number) => string): EamTableData {
  refuseConflicts(eams, "ipv4", originOf);
  refuseConflicts(eams, "ipv6", originOf);
  const byIpv4 = buildPrefixTable(eams.map((eam) => eam.ipv4));
  const byIpv6 = buildPrefixTable(eams.map((eam) => eam.ipv6));
  const words = new Int32Array(4);
  forEachSlot(byIpv4, (slot, index) => {
    byIpv4.slots[slot + IPV4_PAYLOAD] = shapeOf(eams[index]);
    byIpv4.slots.set(ipv6ToWords(eams[index].ipv6.address, words), slot + IPV4_PAYLOAD + 1);
  });
  forEachSlot(byIpv6, (slot, index) => {
    byIpv6.slots[slot + IPV6_PAYLOAD] = shapeOf(eams[index]);
    byIpv6.slots[slot + IPV6_PAYLOAD + 1] = eams[index].ipv4.address;
  });
  return { byIpv4, byIpv6 };
}

function refuseConflicts(eams: readonly Eam[], side: keyof Eam, originOf: (index: number) => string): void {
  const order = Uint32Array.from(eams.keys()).sort((a, b) =>
    comparePrefixes(eams[a][side], eams[b][side]) || a - b
  );
  for (let at = 1; at < order.length; at++) {
    const [first, second] = [eams[order[at - 1]], eams[order[at]]];
    if (comparePrefixes(first[side], second[side]) !== 0 || formatEam(first) === formatEam(second)) continue;
    throw invalidInput(
      `${originOf(order[at])}: ${formatPrefix(second[side])} is already mapped by ${formatEam(first)} ` +
        `(${originOf(order[at - 1])})`,
      "Remove one of the two mappings.",
    );
  }
}

/** Section 3.3: an address keeps its suffix and changes its prefix. Lookups allocate nothing. */
export class EamTable {
  readonly #byIpv4: PrefixTable;
  readonly #byIpv6: PrefixTable;

  constructor(data: EamTableData) {
    this.#byIpv4 = new PrefixTable(data.byIpv4);
    this.#byIpv6 = new PrefixTable(data.byIpv6);
  }

  hasIpv4(address: number): boolean {
    return this.#byIpv4.findSlot(address, 0, 0, 0) >= 0;
  }

  /** Sets `pair.ipv6` from `pair.ipv4`, if a mapping holds it. */
  toIpv6(pair: AddressPair): boolean {
    const slot = this.#byIpv4.findSlot(pair.ipv4, 0, 0, 0);
    if (slot < 0) return false;
    const { slots } = this.#byIpv4;
    const shape = slots[slot + IPV4_PAYLOAD];
    const words = pair.ipv6;
    for (let word = 0; word < 4; word++) words[word] = slots[slot + IPV4_PAYLOAD + 1 + word];
    writeBits(words, shape >> 8, shape & 0xff, pair.ipv4);
    return true;
  }

  /** Sets `pair.ipv4` from `pair.ipv6`, if a mapping holds it. Bits past the IPv4 suffix are discarded. */
  toIpv4(pair: AddressPair): boolean {
    const words = pair.ipv6;
    const slot = this.#byIpv6.findSlot(words[0], words[1], words[2], words[3]);
    if (slot < 0) return false;
    const { slots } = this.#byIpv6;
    const shape = slots[slot + IPV6_PAYLOAD];
    pair.ipv4 = slots[slot + IPV6_PAYLOAD + 1] | readBits(words, shape >> 8, shape & 0xff);
    return true;
  }
}

export interface AddressPair {
  ipv4: number;
  readonly ipv6: Int32Array;
}
