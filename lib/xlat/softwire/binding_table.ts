// The binding table of an lwAFTR (RFC 7596 section 6.1), in memory that the workers share.
import { invalidInput } from "../../base/errors.ts";
import { sharedWords } from "../../base/shared_memory.ts";
import { formatIpv4, type Ipv4, type Ipv6, ipv6ToWords } from "../../ip/address.ts";
import { ipv4Prefix } from "../../ip/prefix.ts";
import {
  buildPrefixTable,
  forEachSlot,
  IPV4_PAYLOAD,
  PrefixTable,
  type PrefixTableData,
} from "../../ip/prefix_table.ts";
import { NO_PSID, type PortSet, psidOfPort } from "../../map/port_set.ts";
import { Count, type Outcome, PROCEED } from "../counters.ts";
import type { Subscribers } from "./subscribers.ts";

export interface Binding extends PortSet {
  readonly ipv6: Ipv6;
  readonly ipv4: Ipv4;
  /** The file and line. */
  readonly origin: string;
}

export interface BindingTableData {
  readonly addresses: PrefixTableData;
  /** Sorted by IPv4 address and PSID. */
  readonly entries: Int32Array;
}

/** An address's payload: its port layout, the run of its entries, and the PSID of the first. */
export const [OFFSET, PSID_LENGTH, FIRST, LAST, FIRST_PSID] = [0, 1, 2, 3, 4].map((word) =>
  IPV4_PAYLOAD + word
);
/** An entry is an IPv6 address and then its PSID. */
export const [PSID, ENTRY_WORDS] = [4, 5];

export interface BuiltBindings {
  readonly table: BindingTableData;
  readonly count: number;
  /** In order. */
  readonly addresses: readonly Ipv4[];
}

/** Throws if two bindings claim one port. One that is repeated counts once. */
export function buildBindingTable(bindings: readonly Binding[]): BuiltBindings {
  const sorted = bindings.toSorted((a, b) => a.ipv4 - b.ipv4 || a.psid - b.psid)
    .filter((binding, index, all) => index === 0 || !repeats(all[index - 1], binding));
  const entries = sharedWords(sorted.length * ENTRY_WORDS);
  const words = new Int32Array(4);
  const firsts: number[] = [];
  sorted.forEach(({ ipv4, ipv6, psid }, index) => {
    if (ipv4 !== sorted[index - 1]?.ipv4) firsts.push(index);
    entries.set(ipv6ToWords(ipv6, words), index * ENTRY_WORDS);
    entries[index * ENTRY_WORDS + PSID] = psid;
  });
  const addresses = firsts.map((first) => sorted[first].ipv4);
  const byAddress = buildPrefixTable(addresses.map((address) => ipv4Prefix(address, 32)));
  forEachSlot(byAddress, (slot, index) => {
    const { offset, psidLength, psid } = sorted[firsts[index]];
    const last = (firsts[index + 1] ?? sorted.length) - 1;
    byAddress.slots.set([offset, psidLength, firsts[index], last, psid], slot + OFFSET);
  });
  return { table: { addresses: byAddress, entries }, count: sorted.length, addresses };
}

function repeats(before: Binding, binding: Binding): boolean {
  if (before.ipv4 !== binding.ipv4) return false;
  if (
    before.psidLength !== binding.psidLength || (before.offset !== binding.offset && before.psidLength > 0)
  ) {
    throw invalidInput(
      `${binding.origin}: ${formatIpv4(binding.ipv4)} is shared in another way at ${before.origin}`,
      "Give every binding of one address the same PSID length and offset.",
    );
  }
  if (before.psid !== binding.psid) return false;
  if (before.ipv6 === binding.ipv6) return true;
  throw invalidInput(
    `${binding.origin}: PSID ${binding.psid} of ${
      formatIpv4(binding.ipv4)
    } is already bound at ${before.origin}`,
    "Remove one of the two bindings.",
  );
}

export class BindingTable implements Subscribers {
  readonly name = "binding";
  readonly #addresses: PrefixTable;
  readonly #entries: Int32Array;
  readonly #layout = { offset: 0, psidLength: 0 };

  constructor({ addresses, entries }: BindingTableData) {
    this.#addresses = new PrefixTable(addresses);
    this.#entries = entries;
  }

  covers(ipv4: number): boolean {
    return this.#addresses.findSlot(ipv4, 0, 0, 0) >= 0;
  }

  locate(ipv4: number, port: number, into: Int32Array): Outcome {
    const slot = this.#addresses.findSlot(ipv4, 0, 0, 0);
    if (slot < 0) return Count.dropUnmappedDestination;
    const { slots } = this.#addresses;
    const layout = this.#layout;
    layout.offset = slots[slot + OFFSET];
    layout.psidLength = slots[slot + PSID_LENGTH];
    if (port < 0 && layout.psidLength > 0) return Count.dropUnsupportedProtocol;
    const entry = this.#find(slot, psidOfPort(layout, port < 0 ? 0 : port));
    if (entry < 0) return Count.dropNoBinding;
    for (let word = 0; word < 4; word++) into[word] = this.#entries[entry + word];
    return PROCEED;
  }

  psidOf(ipv6: Int32Array, ipv4: number): number {
    const slot = this.#addresses.findSlot(ipv4, 0, 0, 0);
    if (slot < 0) return NO_PSID;
    const { slots } = this.#addresses;
    const entries = this.#entries;
    for (
      let at = slots[slot + FIRST] * ENTRY_WORDS;
      at <= slots[slot + LAST] * ENTRY_WORDS;
      at += ENTRY_WORDS
    ) {
      let word = 0;
      while (word < 4 && entries[at + word] === ipv6[word]) word++;
      if (word === 4) return entries[at + PSID];
    }
    return NO_PSID;
  }

  /** A binary search that starts where the entry is if no PSID before it is unused: then it reads memory once. */
  #find(slot: number, psid: number): number {
    const { slots } = this.#addresses;
    let low = slots[slot + FIRST];
    let high = Math.min(slots[slot + LAST], low + psid - slots[slot + FIRST_PSID]);
    for (let probe = high; low <= high; probe = (low + high) >> 1) {
      const found = this.#entries[probe * ENTRY_WORDS + PSID];
      if (found === psid) return probe * ENTRY_WORDS;
      if (found < psid) low = probe + 1;
      else high = probe - 1;
    }
    return -1;
  }
}
