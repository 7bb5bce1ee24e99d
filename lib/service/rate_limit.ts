/** Memory for one limit. Threads that hold the same memory share the allowance. */
export function allocateRateLimit(): Float64Array {
  return new Float64Array(new SharedArrayBuffer(Float64Array.BYTES_PER_ELEMENT)).fill(-Infinity);
}

/**
 * Allows `perSecond` events a second, in bursts of up to a second's worth. Threads do not lock the
 * memory: a race lets an extra event through, which costs less than the lock would.
 */
export class RateLimit {
  readonly #interval: number;
  /** The time at which the allowance will be whole again. */
  readonly #paidUntil: Float64Array;

  constructor(perSecond: number, memory: Float64Array = allocateRateLimit()) {
    this.#interval = 1000 / perSecond;
    this.#paidUntil = memory;
  }

  /** `now` is in milliseconds. */
  allows(now: number): boolean {
    if (this.#interval === 0) return true;
    const debt = this.#paidUntil[0] - now;
    // More debt than events can run up means the clock was set back.
    const owed = (debt < 0 || debt > 2000 ? 0 : debt) + this.#interval;
    if (owed > 1000 + this.#interval / 100 || owed === Infinity) return false;
    this.#paidUntil[0] = now + owed;
    return true;
  }
}
