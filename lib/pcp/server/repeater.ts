const FIRST_GAP_MS = 250;

/** The times to send what nobody acknowledges: at once, and then after gaps that double (RFC 6887 section 14). */
export class Repeater {
  #left = 0;
  #next = 0;
  #last: number | undefined;

  get isDone(): boolean {
    return this.#left === 0;
  }

  start(times: number, now: number): void {
    this.#left = times;
    this.#next = now;
    this.#last = undefined;
  }

  /** True once for each time. */
  isDue(now: number): boolean {
    if (this.isDone || now < this.#next) return false;
    this.#left--;
    this.#next = now + (this.#last === undefined ? FIRST_GAP_MS : 2 * (now - this.#last));
    this.#last = now;
    return true;
  }
}
