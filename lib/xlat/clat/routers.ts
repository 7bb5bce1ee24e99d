// What the routers of one link have said. Times are in milliseconds.
import type { Ipv6 } from "../../ip/address.ts";
import { formatPrefix, type Ipv6Prefix } from "../../ip/prefix.ts";
import type { Advertisement, Offer } from "./advertisement.ts";
import type { Tally } from "./counters.ts";

const MOST_ENTRIES = 16;

/** Values with lifetimes, oldest first. Each router withdraws only what it offered itself. */
class Offers<Value> {
  readonly #entries = new Map<string, { router: Ipv6; value: Value; expiry: number }>();
  readonly #name: (value: Value) => string;
  readonly #tally: Tally;

  constructor(name: (value: Value) => string, tally: Tally) {
    this.#name = name;
    this.#tally = tally;
  }

  take(router: Ipv6, offers: readonly Offer<Value>[], now: number): void {
    this.#expire(now);
    for (const { value, seconds } of offers) {
      const key = this.#key(router, value);
      if (seconds === 0) this.#entries.delete(key);
      else if (this.#entries.has(key) || this.#entries.size < MOST_ENTRIES) {
        this.#entries.set(key, { router, value, expiry: now + seconds * 1000 });
      } else this.#tally("advertisedEntriesRefused");
    }
  }

  /** Moves behind all others what this router offered before and has now left out. */
  demoteOmitted(router: Ipv6, offers: readonly Offer<Value>[]): void {
    const kept = offers.map(({ value }) => this.#key(router, value));
    for (const [key, entry] of [...this.#entries]) {
      if (entry.router !== router || kept.includes(key)) continue;
      this.#entries.delete(key);
      this.#entries.set(key, entry);
    }
  }

  valid(now: number): Value[] {
    this.#expire(now);
    return [...this.#entries.values()].map(({ value }) => value);
  }

  #key(router: Ipv6, value: Value): string {
    return `${router} ${this.#name(value)}`;
  }

  #expire(now: number): void {
    for (const [key, { expiry }] of this.#entries) if (expiry <= now) this.#entries.delete(key);
  }
}

export class Routers {
  hasHeard = false;
  mtu: number | undefined;
  readonly #prefixes: Offers<Ipv6Prefix>;
  readonly #dnsServers: Offers<Ipv6>;

  constructor(tally: Tally) {
    this.#prefixes = new Offers<Ipv6Prefix>(formatPrefix, tally);
    this.#dnsServers = new Offers<Ipv6>(String, tally);
  }

  hear({ router, prefixes, dnsServers, mtu }: Advertisement, now: number): void {
    this.hasHeard = true;
    this.mtu = mtu ?? this.mtu;
    this.#prefixes.take(router, prefixes, now);
    // A router that was given a new prefix often just stops naming the old one.
    if (prefixes.some(({ seconds }) => seconds > 0)) this.#prefixes.demoteOmitted(router, prefixes);
    this.#dnsServers.take(router, dnsServers, now);
  }

  dnsServers(now: number): Ipv6[] {
    return this.#dnsServers.valid(now);
  }

  /** The oldest valid prefix, since every change of prefix breaks the connections in progress. */
  prefix(now: number): Ipv6Prefix | undefined {
    return this.#prefixes.valid(now).at(0);
  }
}
