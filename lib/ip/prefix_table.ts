import { sharedWords } from "../base/shared_memory.ts";
import { ipv6ToWords } from "./address.ts";
import { type Prefix, wordMask } from "./prefix.ts";

/** A built table. Its arrays are shared memory, so posting it to a worker copies nothing. */
export interface PrefixTableData {
  /** Per distinct prefix length, longest first: the length and its four mask words. */
  readonly levels: Int32Array;
  /** Per hash bucket, the number that scatters its keys to slots no other key has. */
  readonly displacements: Int32Array;
  /** Per slot: the prefix's index, its length (-1 when empty), its one or four words, and its payload. */
  readonly slots: Int32Array;
  readonly seed: number;
}

export const LEVEL_WORDS = 5;
/** Half a cache line, so that a lookup in a large table waits for memory once. */
export const SLOT_WORDS = 8;
export const [INDEX, LENGTH, ADDRESS] = [0, 1, 2];
/** Where a slot's payload starts. It has five words after an IPv4 prefix and two after an IPv6 one. */
export const IPV4_PAYLOAD = ADDRESS + 1;
export const IPV6_PAYLOAD = ADDRESS + 4;
const KEY_WORDS = 5;
const KEYS_PER_BUCKET = 4;
const MOST_DISPLACEMENTS = 1 << 16;
const MOST_SEEDS = 32;
export const [MIX_FACTOR, MIX_SHIFT] = [0x85ebca6b, 15];

/**
 * Longest-prefix match over one address family. It is a perfect hash, probed once per distinct prefix
 * length, so a lookup does the same work for one prefix as for a million and allocates nothing.
 */
export class PrefixTable {
  readonly slots: Int32Array;
  readonly #levels: Int32Array;
  readonly #displacements: Int32Array;
  readonly #seed: number;
  readonly #bucketMask: number;
  readonly #slotMask: number;

  constructor(data: PrefixTableData) {
    this.#levels = data.levels;
    this.#displacements = data.displacements;
    this.slots = data.slots;
    this.#seed = data.seed;
    this.#bucketMask = data.displacements.length - 1;
    this.#slotMask = data.slots.length / SLOT_WORDS - 1;
  }

  /** The index of the longest prefix holding the address, or -1. An IPv4 address is `(address, 0, 0, 0)`. */
  lookup(word0: number, word1: number, word2: number, word3: number): number {
    const slot = this.findSlot(word0, word1, word2, word3);
    return slot < 0 ? -1 : this.slots[slot + INDEX];
  }

  /** The same, but gives where that prefix is in `slots`. */
  findSlot(word0: number, word1: number, word2: number, word3: number): number {
    const levels = this.#levels;
    const slots = this.slots;
    for (let level = 0; level < levels.length; level += LEVEL_WORDS) {
      const length = levels[level];
      const a = word0 & levels[level + 1];
      const b = word1 & levels[level + 2];
      const c = word2 & levels[level + 3];
      const d = word3 & levels[level + 4];
      const displacement = this.#displacements[hash(this.#seed, a, b, c, d, length) & this.#bucketMask];
      const slot = (hash(displacement, a, b, c, d, length) & this.#slotMask) * SLOT_WORDS;
      const difference = (slots[slot + LENGTH] ^ length) | (slots[slot + ADDRESS] ^ a) |
        ((slots[slot + ADDRESS + 1] & levels[level + 2]) ^ b) |
        ((slots[slot + ADDRESS + 2] & levels[level + 3]) ^ c) |
        ((slots[slot + ADDRESS + 3] & levels[level + 4]) ^ d);
      if (difference === 0) return slot;
    }
    return -1;
  }
}

/** Builds the table for prefixes of one family. Of equal prefixes, the first is the one found. */
export function buildPrefixTable(prefixes: readonly Prefix[]): PrefixTableData {
  const keys = new Int32Array(prefixes.length * KEY_WORDS);
  const words = new Int32Array(4);
  prefixes.forEach((prefix, index) => {
    if (prefix.family === 4) keys[index * KEY_WORDS] = prefix.address;
    else keys.set(ipv6ToWords(prefix.address, words), index * KEY_WORDS);
    keys[index * KEY_WORDS + 4] = prefix.length;
  });

  const lengths = [...new Set(prefixes.map((prefix) => prefix.length))].sort((a, b) => b - a);
  const levels = sharedWords(lengths.length * LEVEL_WORDS);
  levels.set(lengths.flatMap((length) => [length, ...[0, 32, 64, 96].map((bit) => wordMask(length - bit))]));

  const displacements = sharedWords(powerOfTwoAbove(prefixes.length / KEYS_PER_BUCKET));
  const slots = sharedWords(powerOfTwoAbove(prefixes.length * 1.2) * SLOT_WORDS);
  for (let attempt = 1; attempt <= MOST_SEEDS; attempt++) {
    const table = { levels, displacements, slots: slots.fill(-1), seed: Math.imul(attempt, 0x2545f491) };
    if (placeKeys(keys, table)) return table;
  }
  throw new Error(`no perfect hash found for ${prefixes.length} prefixes`);
}

/** Visits every prefix's slot, for its payload to be written. */
export function forEachSlot({ slots }: PrefixTableData, visit: (slot: number, index: number) => void): void {
  for (let slot = 0; slot < slots.length; slot += SLOT_WORDS) {
    if (slots[slot + LENGTH] !== -1) visit(slot, slots[slot + INDEX]);
  }
}

/** Hash and displace: the fullest buckets choose first, while most slots are still free. */
function placeKeys(keys: Int32Array, { displacements, slots, seed }: PrefixTableData): boolean {
  const hashKey = (salt: number, index: number): number => {
    const at = index * KEY_WORDS;
    return hash(salt, keys[at], keys[at + 1], keys[at + 2], keys[at + 3], keys[at + 4]);
  };
  const sameKey = (one: number, other: number): boolean => {
    let word = 0;
    while (word < KEY_WORDS && keys[one * KEY_WORDS + word] === keys[other * KEY_WORDS + word]) word++;
    return word === KEY_WORDS;
  };

  const buckets = Array.from(displacements, (_, number) => ({ number, members: [] as number[] }));
  for (let index = 0; index < keys.length / KEY_WORDS; index++) {
    const { members } = buckets[hashKey(seed, index) & (buckets.length - 1)];
    if (!members.some((other) => sameKey(index, other))) members.push(index);
  }

  const slotMask = slots.length / SLOT_WORDS - 1;
  const chosen: number[] = [];
  const fits = (members: readonly number[], displacement: number): boolean => {
    for (let placed = 0; placed < members.length; placed++) {
      const slot = chosen[placed] = (hashKey(displacement, members[placed]) & slotMask) * SLOT_WORDS;
      if (slots[slot + LENGTH] !== -1 || chosen.indexOf(slot) < placed) return false;
    }
    return true;
  };
  for (const { number, members } of buckets.sort((a, b) => b.members.length - a.members.length)) {
    let attempt = 0;
    while (!fits(members, displacements[number] = Math.imul(attempt, 0x9e3779b1))) {
      if (++attempt > MOST_DISPLACEMENTS) return false;
    }
    members.forEach((index, placed) => {
      const slot = chosen[placed];
      slots[slot + INDEX] = index;
      slots[slot + LENGTH] = keys[index * KEY_WORDS + 4];
      for (let word = 0; word < 4; word++) slots[slot + ADDRESS + word] = keys[index * KEY_WORDS + word];
    });
  }
  return true;
}

function hash(salt: number, a: number, b: number, c: number, d: number, length: number): number {
  return mix(mix(mix(mix(mix(salt ^ a) ^ b) ^ c) ^ d) ^ length);
}

/** One round of a multiplicative hash. It spreads bits; it is not cryptographic. */
export function mix(word: number): number {
  const product = Math.imul(word, MIX_FACTOR);
  return product ^ (product >>> MIX_SHIFT);
}

function powerOfTwoAbove(count: number): number {
  return 2 ** Math.ceil(Math.log2(count + 1));
}
