// Tables of fixed-size records in shared memory. They allocate nothing, and the caller holds the lock.
import { type RandomFill, sharedRandomWords, sharedWords } from "./shared_memory.ts";

/** A record is known by where it starts in `words`, and none starts at 0. */
export const NO_RECORD = 0;

/** Large memory travels as a buffer: Deno visits every element of an array that is posted to a worker. */
export interface RecordsMemory {
  readonly buffer: ArrayBufferLike;
  /** Words in a record. The last belongs to `Records`. */
  readonly width: number;
}

// The place of record 0 holds these.
const [FIRST_FREE, LAST_USED, COUNT] = [0, 1, 2];
const IN_USE = -1;

export function allocateRecords(capacity: number, width: number): RecordsMemory {
  return { buffer: sharedWords((capacity + 1) * width).buffer, width };
}

/** Freed records are used again first, so only as much memory is touched as was ever needed at once. */
export class Records {
  readonly words: Int32Array;
  readonly width: number;
  readonly capacity: number;

  constructor({ buffer, width }: RecordsMemory) {
    this.words = new Int32Array(buffer);
    this.width = width;
    this.capacity = this.words.length / width - 1;
  }

  get count(): number {
    return this.words[COUNT];
  }

  get isFull(): boolean {
    return this.words[COUNT] === this.capacity;
  }

  /** No record after this one has ever been used. */
  get last(): number {
    return this.words[LAST_USED];
  }

  isInUse(record: number): boolean {
    return this.words[record + this.width - 1] === IN_USE;
  }

  /** A record of zeros. The table must not be full. */
  take(): number {
    const { words, width } = this;
    if (this.isFull) throw new Error("took a record from a full table");
    let record = words[FIRST_FREE];
    if (record === NO_RECORD) record = words[LAST_USED] += width;
    else words[FIRST_FREE] = words[record + width - 1];
    for (let word = 0; word < width - 1; word++) words[record + word] = 0;
    words[record + width - 1] = IN_USE;
    words[COUNT]++;
    return record;
  }

  free(record: number): void {
    const { words } = this;
    words[record + this.width - 1] = words[FIRST_FREE];
    words[FIRST_FREE] = record;
    words[COUNT]--;
  }
}

export interface IndexMemory {
  readonly buckets: ArrayBufferLike;
  readonly secret: Int32Array;
}

const LONGEST_KEY = 12;

export function allocateIndex(capacity: number, random: RandomFill): IndexMemory {
  return {
    buckets: sharedWords(2 ** Math.ceil(Math.log2(Math.max(2, capacity)))).buffer,
    secret: sharedRandomWords(2 * LONGEST_KEY, random),
  };
}

/** Which words of a record are its key, and which one the index may use to chain records. */
export interface IndexLayout {
  readonly start: number;
  readonly end: number;
  readonly link: number;
}

/** Finds records by some of their words. The hash is keyed, so a sender cannot pick keys that collide. */
export class HashIndex {
  readonly #words: Int32Array;
  readonly #buckets: Int32Array;
  readonly #secret: Int32Array;
  readonly #shift: number;
  readonly #start: number;
  readonly #end: number;
  readonly #link: number;

  constructor(records: Records, { buckets, secret }: IndexMemory, { start, end, link }: IndexLayout) {
    this.#words = records.words;
    this.#buckets = new Int32Array(buckets);
    this.#secret = secret;
    this.#shift = 32 - Math.log2(this.#buckets.length);
    this.#start = start;
    this.#end = end;
    this.#link = link;
  }

  /** `key` is laid out like a record, from `at`. */
  find(key: Int32Array, at = 0): number {
    const words = this.#words;
    const end = this.#end;
    let record = this.#buckets[this.#bucketOf(key, at)];
    for (; record !== NO_RECORD; record = words[record + this.#link]) {
      let word = this.#start;
      while (word < end && words[record + word] === key[at + word]) word++;
      if (word === end) break;
    }
    return record;
  }

  insert(record: number): void {
    const bucket = this.#bucketOf(this.#words, record);
    this.#words[record + this.#link] = this.#buckets[bucket];
    this.#buckets[bucket] = record;
  }

  remove(record: number): void {
    const words = this.#words;
    const link = this.#link;
    const bucket = this.#bucketOf(words, record);
    let before = this.#buckets[bucket];
    if (before === record) {
      this.#buckets[bucket] = words[record + link];
      return;
    }
    while (words[before + link] !== record) {
      if (before === NO_RECORD) throw new Error("removed a record that is not in the index");
      before = words[before + link];
    }
    words[before + link] = words[record + link];
  }

  /** Multilinear hashing of half words (Carter and Wegman), then a round that scatters runs of keys. */
  #bucketOf(key: Int32Array, at: number): number {
    const secret = this.#secret;
    let sum = 0;
    for (let word = this.#start, factor = 0; word < this.#end; word++, factor += 2) {
      const value = key[at + word];
      sum = (sum + Math.imul(value & 0xffff, secret[factor]) + Math.imul(value >>> 16, secret[factor + 1])) |
        0;
    }
    return Math.imul(sum ^ (sum >>> 16), 0x9e3779b1) >>> this.#shift;
  }
}
