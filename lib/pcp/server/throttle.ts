// Ignores a host whose requests keep failing, so that its flood does not crowd out others (RFC 6887 section 8.2).
import type { Address } from "../../ip/endpoint.ts";

export const MOST_FAILURES_A_SECOND = 200;
const MOST_HOSTS = 4096;

export class Throttle {
  readonly #failures = new Map<Address, number>();
  #secondEnds = -Infinity;

  admits(host: Address, now: number): boolean {
    if (now >= this.#secondEnds) {
      this.#failures.clear();
      this.#secondEnds = now + 1000;
    }
    return (this.#failures.get(host) ?? 0) < MOST_FAILURES_A_SECOND;
  }

  failed(host: Address): void {
    const count = this.#failures.get(host) ?? 0;
    if (count > 0 || this.#failures.size < MOST_HOSTS) this.#failures.set(host, count + 1);
  }
}
