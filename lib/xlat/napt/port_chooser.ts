// Picks the outside address and port of a new flow (RFC 6146 section 3.5.1.1, RFC 6056).
import { fillRandomly } from "../../base/shared_memory.ts";
import { NO_RECORD } from "../../base/shared_records.ts";
import { mix } from "../../ip/prefix_table.ts";
import { ICMP, UDP } from "../../ip/protocol.ts";
import { SYSTEM_PORTS } from "../../map/port_set.ts";
import { INSIDE, INSIDE_PORT, OUTSIDE, OUTSIDE_PORT, portWord, Session } from "./layout.ts";
import type { Pool, PortList } from "./pool.ts";
import { LAST_SHARING_SHORTAGE, LAST_SHORTAGE, type NaptStore } from "./store.ts";
import { STATE_MASK, TcpState } from "./tcp_state.ts";

/** Every port of a set this small is tried. A larger set is all but full before this many tries fail. */
const THOROUGH = 4096;
/** Enough where ports are plenty, and all that is tried just after a thorough search has failed. */
const BRIEF = 32;
/** A new host whose address is full may take one of the next few. */
const ADDRESSES_TRIED = 4;

/** What a port must be: unbound and of the inside port's parity, unbound, or free toward this remote end. */
const [ALIKE, UNBOUND, SHAREABLE, RECLAIMABLE] = [0, 1, 2, 3];

export class PortChooser {
  readonly #store: NaptStore;
  readonly #pool: Pool;
  readonly #isRepeatable: boolean;
  readonly #randomWords = new Int32Array(512);
  #randomsTaken = 0;

  constructor(store: NaptStore, pool: Pool, isRepeatable: boolean) {
    this.#store = store;
    this.#pool = pool;
    this.#isRepeatable = isRepeatable;
  }

  /** Fills in the outside end of `key` with a port that no binding has, or returns false. */
  chooseUnbound(key: Int32Array, now: number): boolean {
    const isPaired = this.#pair(key);
    for (let attempt = 1;; attempt++) {
      if (this.#searchUnbound(key, this.#portsOf(key), this.#effort(LAST_SHORTAGE, now))) return true;
      this.#store.control[LAST_SHORTAGE] = now;
      if (isPaired || attempt >= Math.min(ADDRESSES_TRIED, this.#pool.addressCount)) return false;
      key[OUTSIDE] = this.#usualAddress(attempt);
    }
  }

  /** The same with a port that is bound, but has no session with this remote end that is still open. */
  chooseShared(key: Int32Array, now: number): boolean {
    this.#pair(key);
    const { ports } = this.#portsOf(key);
    const tries = this.#effort(LAST_SHARING_SHORTAGE, now);
    if (this.#search(key, ports, 0, ports.length, SHAREABLE, tries)) return true;
    if (this.#search(key, ports, 0, ports.length, RECLAIMABLE, tries)) {
      this.#store.removeSession(this.#store.sessionsByOutside.find(key), now);
      return true;
    }
    this.#store.control[LAST_SHARING_SHORTAGE] = now;
    return false;
  }

  /** The outside address that the next binding of the key's host would have. */
  addressFor(key: Int32Array): number {
    this.#pair(key);
    return key[OUTSIDE];
  }

  /** A flood of new flows into a full pool must not hold the lock for a thorough search each. */
  #effort(lastShortage: number, now: number): number {
    return this.#store.control[lastShortage] === now ? BRIEF : THOROUGH;
  }

  /** RFC 4787 REQ-2: gives `key` its host's address, and returns whether the host is tied to it. */
  #pair(key: Int32Array): boolean {
    const host = this.#store.findHost(key);
    const { words } = this.#store.hosts;
    if (host === NO_RECORD) {
      key[OUTSIDE] = this.#usualAddress(0);
      return false;
    }
    // A reload may have taken its address out of the pool.
    if (this.#pool.portsOf(words[host + OUTSIDE]) === undefined) {
      words[host + OUTSIDE] = this.#usualAddress(0);
    }
    key[OUTSIDE] = words[host + OUTSIDE];
    return true;
  }

  /** By a hash of the host, so that it gets the same address after an idle spell. */
  #usualAddress(skip: number): number {
    const host = this.#store.hostKey;
    const hash = mix(
      mix(mix(mix(mix(host[INSIDE]) ^ host[INSIDE + 1]) ^ host[INSIDE + 2]) ^ host[INSIDE + 3]),
    );
    return this.#pool.addressAt((hash >>> 2) + skip);
  }

  #portsOf(key: Int32Array): PortList {
    return this.#pool.portsOf(key[OUTSIDE]) as PortList;
  }

  /** Where it can, it keeps a system port among the system ports, others out of them, and UDP's parity. */
  #searchUnbound(key: Int32Array, { ports, systemCount }: PortList, tries: number): boolean {
    const protocol = key[INSIDE_PORT] >> 16;
    const isSystem = protocol !== ICMP && (key[INSIDE_PORT] & 0xffff) < SYSTEM_PORTS && systemCount > 0;
    const start = isSystem ? 0 : systemCount;
    const end = isSystem ? systemCount : ports.length;
    return this.#search(key, ports, start, end, protocol === UDP ? ALIKE : UNBOUND, BRIEF) ||
      // Among an odd number of ports, a random step may meet only those of the other parity.
      (protocol === UDP && this.#search(key, ports, start, end, ALIKE, BRIEF, 1)) ||
      this.#search(key, ports, 0, ports.length, UNBOUND, tries);
  }

  /** Walks `ports` from a random place by a step that visits each once, and is random by default. */
  #search(
    key: Int32Array,
    ports: Uint16Array,
    start: number,
    end: number,
    need: number,
    tries: number,
    leastStep?: number,
  ): boolean {
    const count = end - start;
    if (count === 0) return false;
    let step = leastStep ?? 1 + this.#random() % count;
    while (greatestCommonDivisor(step, count) !== 1) step++;
    let at = this.#random() % count;
    for (let left = Math.min(tries, count); left > 0; left--, at = (at + step) % count) {
      key[OUTSIDE_PORT] = portWord(key[INSIDE_PORT] >> 16, ports[start + at]);
      if (this.#meets(key, need)) return true;
    }
    return false;
  }

  #meets(key: Int32Array, need: number): boolean {
    const store = this.#store;
    if (need === ALIKE && (key[OUTSIDE_PORT] ^ key[INSIDE_PORT]) & 1) return false;
    const binding = store.bindingsByOutside.find(key);
    if (need <= UNBOUND ? binding !== NO_RECORD : store.isPinned(binding)) return false;
    const session = store.sessionsByOutside.find(key);
    if (need !== RECLAIMABLE) return session === NO_RECORD;
    return session !== NO_RECORD &&
      (store.sessions.words[session + Session.state] & STATE_MASK) === TcpState.bothFin;
  }

  /** 30 bits. */
  #random(): number {
    const words = this.#randomWords;
    const taken = this.#randomsTaken = (this.#randomsTaken + 1) | 0;
    if (this.#isRepeatable) return mix(mix(taken)) >>> 2;
    const at = (taken - 1) & (words.length - 1);
    if (at === 0) fillRandomly(words);
    return words[at] >>> 2;
  }
}

function greatestCommonDivisor(one: number, other: number): number {
  return other === 0 ? one : greatestCommonDivisor(other, one % other);
}
