// TAYGA's dynamic pool: one IPv4 address for each IPv6 host, in memory that every worker shares.
import { fillRandomly, lock, sharedWords, unlock } from "../../base/shared_memory.ts";
import {
  allocateIndex,
  allocateRecords,
  HashIndex,
  type IndexMemory,
  NO_RECORD,
  Records,
  type RecordsMemory,
} from "../../base/shared_records.ts";
import { type Ipv4, type Ipv6, ipv6FromWords, ipv6ToWords } from "../../ip/address.ts";
import { type Ipv4Prefix, wordMask } from "../../ip/prefix.ts";
import type { AddressPair } from "../../map/eam.ts";

/** After this long unused a lease is dormant: its host gets it back, unless another needed it first. */
export const LEASE_SECONDS = 7440;
export const MOST_LEASES = 1 << 18;

// A record. Its first four words are the IPv6 address.
const [IPV4, LAST_USE, IPV6_LINK, IPV4_LINK, OLDER, NEWER, WIDTH] = [4, 5, 6, 7, 8, 9, 11];
// The control words, after the lock.
const [OLDEST, NEWEST, CHANGES] = [1, 2, 3];

export interface LeaseMemory {
  readonly pool: Ipv4Prefix;
  readonly control: Int32Array;
  readonly records: RecordsMemory;
  readonly byIpv4: IndexMemory;
  readonly byIpv6: IndexMemory;
}

export interface Lease {
  readonly ipv4: Ipv4;
  readonly ipv6: Ipv6;
  /** In seconds. */
  readonly lastUse: number;
}

export function allocateLeases(pool: Ipv4Prefix): LeaseMemory {
  const capacity = Math.min(2 ** (32 - pool.length) - 1, MOST_LEASES);
  return {
    pool,
    control: sharedWords(4),
    records: allocateRecords(capacity, WIDTH),
    byIpv4: allocateIndex(capacity, fillRandomly),
    byIpv6: allocateIndex(capacity, fillRandomly),
  };
}

/** One thread's view of the leases. `now` is in whole seconds, on a clock that the threads share. */
export class LeaseTable {
  readonly #control: Int32Array;
  readonly #records: Records;
  readonly #words: Int32Array;
  readonly #byIpv4: HashIndex;
  readonly #byIpv6: HashIndex;
  readonly #key = new Int32Array(IPV4 + 1);
  readonly #first: number;
  readonly #hostMask: number;
  readonly #isReserved: (ipv4: number) => boolean;
  /** How many of the pool's addresses this view has found taken. Only a reload frees any. */
  #searched = 0;

  /** `isReserved` tells the pool's addresses that have another use. It is given them signed. */
  constructor(memory: LeaseMemory, isReserved: (ipv4: number) => boolean) {
    this.#control = memory.control;
    this.#records = new Records(memory.records);
    this.#words = this.#records.words;
    this.#byIpv4 = new HashIndex(this.#records, memory.byIpv4, {
      start: IPV4,
      end: IPV4 + 1,
      link: IPV4_LINK,
    });
    this.#byIpv6 = new HashIndex(this.#records, memory.byIpv6, { start: 0, end: IPV4, link: IPV6_LINK });
    this.#first = memory.pool.address | 0;
    this.#hostMask = ~wordMask(memory.pool.length);
    this.#isReserved = isReserved;
  }

  /** Goes up whenever a lease is given or comes back to life. */
  get changes(): number {
    return Atomics.load(this.#control, CHANGES);
  }

  /** Dormant leases included. */
  get count(): number {
    return this.#records.count;
  }

  inPool(ipv4: number): boolean {
    return (ipv4 & ~this.#hostMask) === this.#first;
  }

  /** Sets `pair.ipv6` if `pair.ipv4` is leased. */
  toIpv6(pair: AddressPair, now: number): boolean {
    lock(this.#control);
    const record = this.#findIpv4(pair.ipv4);
    const isLeased = record !== NO_RECORD && !this.#isDormant(record, now);
    if (isLeased) {
      for (let word = 0; word < 4; word++) pair.ipv6[word] = this.#words[record + word];
      this.#touch(record, now);
    }
    unlock(this.#control);
    return isLeased;
  }

  /** Sets `pair.ipv4` if `pair.ipv6` has a lease or, with `mayAssign`, can be given one. */
  toIpv4(pair: AddressPair, now: number, mayAssign: boolean): boolean {
    lock(this.#control);
    let record = this.#byIpv6.find(pair.ipv6);
    // A reload may have given its address to a static map.
    if (record !== NO_RECORD && this.#isReserved(this.#words[record + IPV4])) {
      this.#remove(record);
      record = NO_RECORD;
    }
    if (record === NO_RECORD) {
      if (mayAssign) record = this.#assign(pair.ipv6, now);
    } else if (this.#isDormant(record, now)) {
      if (mayAssign) this.#control[CHANGES]++;
      else record = NO_RECORD;
    }
    if (record !== NO_RECORD) {
      pair.ipv4 = this.#words[record + IPV4];
      this.#touch(record, now);
    }
    unlock(this.#control);
    return record !== NO_RECORD;
  }

  /** Takes in a saved lease, before any worker runs and oldest first. False if it cannot be had. */
  restore({ ipv4, ipv6, lastUse }: Lease): boolean {
    const words = ipv6ToWords(ipv6);
    const isFree = this.inPool(ipv4) && this.#isFree(ipv4 | 0) && !this.#records.isFull &&
      this.#byIpv6.find(words) === NO_RECORD;
    if (isFree) this.#add(ipv4, words, lastUse);
    return isFree;
  }

  /** Every lease, the longest unused first. */
  list(): Lease[] {
    lock(this.#control);
    const words = this.#words.slice(0, this.#records.last + WIDTH);
    let record = this.#control[OLDEST];
    unlock(this.#control);
    const leases: Lease[] = [];
    for (; record !== NO_RECORD; record = words[record + NEWER]) {
      if (this.#isReserved(words[record + IPV4])) continue;
      const ipv6 = ipv6FromWords(words.subarray(record, record + 4));
      leases.push({ ipv4: words[record + IPV4] >>> 0, ipv6, lastUse: words[record + LAST_USE] });
    }
    return leases;
  }

  #assign(ipv6: Int32Array, now: number): number {
    const hostMask = this.#hostMask;
    while (!this.#records.isFull && this.#searched <= hostMask) {
      // From the middle, since routers give themselves the addresses at the ends.
      const ipv4 = this.#first | ((this.#searched++ + (hostMask >>> 1) + 1) & hostMask);
      if (this.#isFree(ipv4)) return this.#add(ipv4, ipv6, now);
    }
    for (let oldest; (oldest = this.#control[OLDEST]) !== NO_RECORD && this.#isDormant(oldest, now);) {
      const ipv4 = this.#words[oldest + IPV4];
      this.#remove(oldest);
      if (!this.#isReserved(ipv4)) return this.#add(ipv4, ipv6, now);
    }
    return NO_RECORD;
  }

  #isFree(ipv4: number): boolean {
    return ipv4 !== this.#first && !this.#isReserved(ipv4) && this.#findIpv4(ipv4) === NO_RECORD;
  }

  #isDormant(record: number, now: number): boolean {
    return now - this.#words[record + LAST_USE] >= LEASE_SECONDS;
  }

  #findIpv4(ipv4: number): number {
    this.#key[IPV4] = ipv4;
    return this.#byIpv4.find(this.#key);
  }

  #add(ipv4: number, ipv6: Int32Array, lastUse: number): number {
    const record = this.#records.take();
    this.#words.set(ipv6, record);
    this.#words[record + IPV4] = ipv4;
    this.#byIpv4.insert(record);
    this.#byIpv6.insert(record);
    this.#append(record, lastUse);
    this.#control[CHANGES]++;
    return record;
  }

  #remove(record: number): void {
    this.#unlink(record);
    this.#byIpv4.remove(record);
    this.#byIpv6.remove(record);
    this.#records.free(record);
  }

  #touch(record: number, now: number): void {
    if (now <= this.#words[record + LAST_USE]) return;
    this.#unlink(record);
    this.#append(record, now);
  }

  #append(record: number, lastUse: number): void {
    const words = this.#words;
    const newest = this.#control[NEWEST];
    words[record + LAST_USE] = lastUse;
    words[record + OLDER] = newest;
    words[record + NEWER] = NO_RECORD;
    if (newest === NO_RECORD) this.#control[OLDEST] = record;
    else words[newest + NEWER] = record;
    this.#control[NEWEST] = record;
  }

  #unlink(record: number): void {
    const words = this.#words;
    const older = words[record + OLDER];
    const newer = words[record + NEWER];
    if (older === NO_RECORD) this.#control[OLDEST] = newer;
    else words[older + NEWER] = newer;
    if (newer === NO_RECORD) this.#control[NEWEST] = older;
    else words[newer + OLDER] = older;
  }
}
