// When to ask a link for its routers (RFC 7559). Times are in milliseconds.
import type { Advertisement } from "./advertisement.ts";

const [FIRST_INTERVAL_MS, LONGEST_INTERVAL_MS] = [4000, 3_600_000];

export class Solicitor {
  readonly #random: () => number;
  #due = -Infinity;
  #interval: number | undefined;

  constructor(random: () => number = Math.random) {
    this.#random = random;
  }

  /** Section 2.1: only a default router ends the asking. RFC 4861 section 6.3.7: not before the first. */
  hear({ isDefaultRouter }: Advertisement): void {
    if (isDefaultRouter && this.#interval !== undefined) this.#due = Infinity;
  }

  /** Calls `send` if a solicitation is due. One that cannot be sent stays due. */
  solicit(now: number, send: () => boolean): void {
    if (now < this.#due || !send()) return;
    // Section 2, by RFC 3315 section 14: a tenth either way keeps the hosts of a link out of step.
    const [last, spread] = [this.#interval, this.#random() / 5 - 0.1];
    const next = last === undefined ? FIRST_INTERVAL_MS * (1 + spread) : last * (2 + spread);
    this.#interval = next > LONGEST_INTERVAL_MS ? LONGEST_INTERVAL_MS * (1 + spread) : next;
    this.#due = now + this.#interval;
  }
}
