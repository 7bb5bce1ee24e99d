import { randomInt } from "node:crypto";
import type { Address } from "../../ip/endpoint.ts";
import { mix } from "../../ip/prefix_table.ts";

const BUCKETS = 4096;
const PER_SECOND = 256;
const INTERVAL_MS = 1000 / PER_SECOND;

/**
 * Limits the answers to unauthenticated datagrams by source, so that forged ones cannot turn the server on a
 * third party. Sources share a fixed number of buckets, and an IPv6 source is its /64.
 */
export class ChallengeLimit {
  /** For each bucket, when its allowance will be whole again. */
  readonly #paidUntil = new Float64Array(BUCKETS);
  readonly #key = randomInt(2 ** 31);

  allows(source: Address, now: number): boolean {
    const bucket = this.#bucketOf(source);
    const paidUntil = Math.max(now, this.#paidUntil[bucket]) + INTERVAL_MS;
    if (paidUntil > now + 1000) return false;
    this.#paidUntil[bucket] = paidUntil;
    return true;
  }

  /** A challenge that was answered was not forged, so many real clients behind one address are not held up. */
  refund(source: Address): void {
    this.#paidUntil[this.#bucketOf(source)] -= INTERVAL_MS;
  }

  #bucketOf(source: Address): number {
    const [high, low] = typeof source === "number"
      ? [0, source]
      : [Number(source >> 96n), Number((source >> 64n) & 0xffffffffn)];
    return mix(mix(mix(this.#key ^ high) ^ low)) & (BUCKETS - 1);
  }
}
