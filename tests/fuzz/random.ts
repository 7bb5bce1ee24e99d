/** A fast generator that gives the same numbers for the same seed on every runtime. */
export class Random {
  #state;

  constructor(seed) {
    this.#state = Math.imul(seed, 0x85ebca6b);
  }

  /** A counter, scrambled. */
  u32() {
    let value = this.#state = (this.#state + 0x9e3779b9) | 0;
    value = Math.imul(value ^ (value >>> 16), 0x21f0aaad);
    value = Math.imul(value ^ (value >>> 15), 0x735a2d97);
    return (value ^ (value >>> 15)) >>> 0;
  }

  /** From 0 to `count` - 1, or 0 if `count` is 0. */
  below(count) {
    return Math.floor(this.u32() / 2 ** 32 * count);
  }

  /** Both ends included. */
  between(lowest, highest) {
    return lowest + this.below(highest - lowest + 1);
  }

  oneIn(count) {
    return this.below(count) === 0;
  }

  pick(list) {
    return list[this.below(list.length)];
  }

  /** From 1 to `highest`, and mostly small. */
  size(highest) {
    return 1 + this.below(this.oneIn(8) ? highest : Math.min(highest, 8));
  }

  bytes(length) {
    const bytes = new Uint8Array(length);
    for (let at = 0; at < length; at++) bytes[at] = this.u32();
    return bytes;
  }
}
