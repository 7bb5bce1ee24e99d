/** How far behind the highest sequence number a request may arrive. */
export const WINDOW = 256;

/** Lets each request through once, in any order within the window (MS-TURN section 2.2.2.17). */
export class ReplayWindow {
  /** For each number in the window, the tags of the requests that have used it, then zeros. */
  readonly #tags: Uint32Array;
  readonly #uses: number;
  #highest = 0;

  /** `uses` is how many different requests may carry one number. */
  constructor(uses: number) {
    this.#uses = uses;
    this.#tags = new Uint32Array(WINDOW * uses);
  }

  /** `tag` is 32 bits of the request's transaction ID. */
  accept(number: number, tag: number): boolean {
    if (number <= this.#highest - WINDOW) return false;
    for (let entering = Math.max(this.#highest, number - WINDOW) + 1; entering <= number; entering++) {
      this.#slot(entering).fill(0);
    }
    this.#highest = Math.max(this.#highest, number);
    const slot = this.#slot(number);
    const free = slot.indexOf(0);
    if (free < 0 || slot.includes(tag || 1)) return false;
    slot[free] = tag || 1;
    return true;
  }

  #slot(number: number): Uint32Array {
    const start = (number % WINDOW) * this.#uses;
    return this.#tags.subarray(start, start + this.#uses);
  }
}
