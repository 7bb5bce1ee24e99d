import { Count } from "../server/counters.ts";

const MOST_WAITING = 1024;

interface Closable {
  close(): void;
}

/** The connections that hold no allocation. Each gets a while to make one, and the oldest make way for new. */
export class WaitingRoom {
  /** In order of arrival. */
  readonly #since = new Map<Closable, number>();
  readonly #counts: Float64Array;
  readonly #now: () => number;

  constructor(counts: Float64Array, now: () => number) {
    this.#counts = counts;
    this.#now = now;
  }

  get isEmpty(): boolean {
    return this.#since.size === 0;
  }

  update(connection: Closable, isWaiting: boolean): void {
    if (!isWaiting) this.#since.delete(connection);
    else if (!this.#since.has(connection)) this.#since.set(connection, this.#now());
    for (const oldest of this.#since.keys()) {
      if (this.#since.size <= MOST_WAITING) break;
      this.#expel(oldest, Count.connectionsEvicted);
    }
  }

  sweep(timeoutMs: number): void {
    for (const [connection, since] of this.#since) {
      if (since + timeoutMs > this.#now()) break;
      this.#expel(connection, Count.connectionsTimedOut);
    }
  }

  #expel(connection: Closable, counter: number): void {
    this.#since.delete(connection);
    this.#counts[counter]++;
    connection.close();
  }
}
