// The leases of one family: who holds what, what is free, and what has changed since it was last stored.
import { invalidInput } from "../../base/errors.ts";
import type { Ipv6 } from "../../ip/address.ts";
import { Count } from "./counters.ts";
import { FreeList } from "./free_list.ts";
import { formatHolding, type Holding, isSame, type Lease } from "./lease.ts";
import type { Pool } from "./pools.ts";

export const OFFER_MS = 30_000;

/** Each applies to prefixes and to IPv4 leases separately. */
export interface Limits {
  /** Also how many ended leases are remembered. */
  readonly maxLeases: number;
  readonly maxOffers: number;
  /** Leases and offers together. */
  readonly maxLeasesPerSite: number | undefined;
}

export interface Claim<Held extends Holding> {
  readonly client: string;
  readonly site: string;
  /** Those that it may draw on, the best first. */
  readonly pools: readonly Pool<Held>[];
  readonly wanted?: Held;
}

export class LeaseTable<Held extends Holding> {
  /** Leases to store, in the order of their last change. The owner empties both once they are stored. */
  readonly changed = new Map<string, Lease<Held>>();
  readonly forgotten: Lease<Held>[] = [];
  readonly #counts: Float64Array;
  #limits: Limits = { maxLeases: Infinity, maxOffers: 0, maxLeasesPerSite: undefined };
  #free = new Map<Pool<Held>, FreeList>();
  readonly #bound = new Map<string, Lease<Held>>();
  readonly #offered = new Map<string, Lease<Held>>();
  readonly #ended = new Map<string, Lease<Held>>();
  readonly #peers = new Map<Ipv6, string>();
  /** Empty unless there is a limit. */
  readonly #perSite = new Map<string, number>();
  /** Leases and offers by the second in which they end. */
  readonly #due = new Map<number, Set<Lease<Held>>>();
  #nextSecond: number;

  /** `stored` has the oldest change first. */
  constructor(stored: readonly Lease<Held>[], counts: Float64Array, now: number) {
    this.#counts = counts;
    this.#nextSecond = Math.floor(now / 1000);
    for (const lease of stored) {
      if (lease.state === "ended") this.#ended.set(lease.client, lease);
      else this.#add({ ...lease, expires: Math.max(lease.expires, this.#nextSecond * 1000) });
    }
  }

  get bound(): ReadonlyMap<string, Lease<Held>> {
    return this.#bound;
  }

  get offerCount(): number {
    return this.#offered.size;
  }

  /** The client whose lease has this `peer`. */
  clientAt(peer: Ipv6): string | undefined {
    return this.#peers.get(peer);
  }

  /** Throws if these pools would give out part of a lease again. */
  check(pools: readonly Pool<Held>[], now: number): void {
    for (const { holding, expires } of this.#bound.values()) {
      if (expires <= now || !pools.some((pool) => pool.clashesWith(holding))) continue;
      throw invalidInput(
        `a pool divides ${formatHolding(holding)} in another way, and that is leased for ${
          Math.ceil((expires - now) / 1000)
        } more seconds`,
        "Keep the pool as it was, or leave it out until its leases have ended.",
      );
    }
  }

  /** A lease that is in no pool lasts its time, but is not extended. */
  configure(pools: readonly Pool<Held>[], limits: Limits): void {
    this.#limits = limits;
    this.#free = new Map(pools.map((pool) => [pool, new FreeList(pool.size)]));
    this.#perSite.clear();
    for (const leases of [this.#bound, this.#offered]) {
      for (const { holding, site } of leases.values()) {
        this.#mark(holding, true);
        this.#countAt(site, 1);
      }
    }
  }

  /** RFC 7618 section 8: what the client has, else what it had, else what it asks for, else something new. */
  choose(claim: Claim<Held>): Held | undefined {
    const { client, pools, wanted } = claim;
    const current = this.#current(client)?.holding;
    if (current && isIn(pools, current)) return current;
    if (!this.#admits(claim)) return undefined;
    const known = [this.#ended.get(client)?.holding, wanted]
      .find((holding) => holding && isIn(pools, holding) && !this.#isTaken(holding));
    if (known) return known;
    for (const pool of pools) {
      const index = this.#free.get(pool)?.draw();
      if (index !== undefined) return pool.at(index);
    }
    this.#counts[Count.refusedPoolEmpty]++;
  }

  /** Whether the client may have exactly this. */
  allows(claim: Claim<Held>, holding: Held): boolean {
    if (!isIn(claim.pools, holding)) return false;
    const current = this.#current(claim.client)?.holding;
    return (current && isSame(current, holding)) || (!this.#isTaken(holding) && this.#admits(claim));
  }

  /** Keeps what was chosen for the client a while. If it cannot, a request may still find it free. */
  offer({ client, site }: Pick<Claim<Held>, "client" | "site">, holding: Held, expires: number): void {
    const earlier = this.#offered.get(client);
    if (earlier) this.#remove(earlier);
    const isFull = this.#offered.size >= this.#limits.maxOffers;
    if (isFull) this.#counts[Count.offersNotHeld]++;
    if (isFull || this.#bound.has(client)) this.#giveBack(holding);
    else this.#add({ client, holding, site: earlier?.site ?? site, state: "offered", expires });
  }

  withdrawOffer(client: string): void {
    const offer = this.#offered.get(client);
    if (offer) this.#remove(offer);
  }

  /** Grants or extends what `choose` gave or `allows` allowed. Returns false if the table is full. */
  bind({ client, site }: Claim<Held>, terms: Omit<Lease<Held>, "client" | "site" | "state">): boolean {
    const earlier = this.#current(client);
    if (earlier?.state !== "bound" && this.#isFull()) {
      this.#giveBack(terms.holding);
      return false;
    }
    const isExtension = earlier?.state === "bound" && isSame(earlier.holding, terms.holding);
    this.#counts[isExtension ? Count.leasesExtended : Count.leasesGranted]++;
    const { holding, expires, peer, link, moved } = terms;
    // Not a spread, whose result takes more memory.
    const lease: Lease<Held> = {
      client,
      holding,
      state: "bound",
      expires,
      site: earlier?.site ?? site,
      peer,
      link,
      moved,
    };
    if (earlier) this.#remove(earlier, lease);
    this.#ended.delete(client);
    this.#add(lease);
    this.#record(lease);
    return true;
  }

  /** Ends the client's lease if it is for this holding. */
  release(client: string, holding: Held): boolean {
    const lease = this.#bound.get(client);
    if (!lease || !isSame(lease.holding, holding)) return false;
    this.#end(lease);
    this.#counts[Count.leasesReleased]++;
    return true;
  }

  expire(now: number): void {
    for (; this.#nextSecond * 1000 <= now; this.#nextSecond++) {
      for (const lease of this.#due.get(this.#nextSecond) ?? []) {
        if (lease.state === "bound") this.#end(lease);
        else this.#remove(lease);
        this.#counts[lease.state === "bound" ? Count.leasesExpired : Count.offersExpired]++;
      }
    }
  }

  #current(client: string): Lease<Held> | undefined {
    return this.#bound.get(client) ?? this.#offered.get(client);
  }

  #admits({ client, site }: Claim<Held>): boolean {
    if (this.#current(client)) return true;
    if ((this.#perSite.get(site) ?? 0) < (this.#limits.maxLeasesPerSite ?? Infinity)) return !this.#isFull();
    this.#counts[Count.refusedSiteLimit]++;
    return false;
  }

  #isFull(): boolean {
    const isFull = this.#bound.size >= this.#limits.maxLeases;
    if (isFull) this.#counts[Count.refusedTableFull]++;
    return isFull;
  }

  #add(lease: Lease<Held>): void {
    const { client, site, peer } = lease;
    (lease.state === "bound" ? this.#bound : this.#offered).set(client, lease);
    this.#mark(lease.holding, true);
    if (peer !== undefined) this.#peers.set(peer, client);
    this.#countAt(site, 1);
    const second = secondOf(lease);
    this.#due.set(second, (this.#due.get(second) ?? new Set<Lease<Held>>()).add(lease));
  }

  /** A lease with a `successor` keeps its place in the listing. */
  #remove(lease: Lease<Held>, successor?: Lease<Held>): void {
    const { client, site, peer, holding } = lease;
    if (lease.state === "offered") this.#offered.delete(client);
    else if (!successor) this.#bound.delete(client);
    if (!successor || !isSame(holding, successor.holding)) {
      this.#mark(holding, false);
      this.#giveBack(holding);
    }
    if (peer !== undefined) this.#peers.delete(peer);
    this.#countAt(site, -1);
    const due = this.#due.get(secondOf(lease));
    if (due?.delete(lease) && due.size === 0) this.#due.delete(secondOf(lease));
  }

  #countAt(site: string, change: number): void {
    if (this.#limits.maxLeasesPerSite === undefined) return;
    const count = (this.#perSite.get(site) ?? 0) + change;
    if (count > 0) this.#perSite.set(site, count);
    else this.#perSite.delete(site);
  }

  #placeOf(holding: Held): { free: FreeList; index: number } | undefined {
    for (const [pool, free] of this.#free) {
      const index = pool.indexOf(holding);
      if (index >= 0) return { free, index };
    }
  }

  #isTaken(holding: Held): boolean {
    const place = this.#placeOf(holding);
    return place !== undefined && place.free.isTaken(place.index);
  }

  #mark(holding: Held, isTaken: boolean): void {
    const place = this.#placeOf(holding);
    place?.free.mark(place.index, isTaken);
  }

  #giveBack(holding: Held): void {
    const place = this.#placeOf(holding);
    place?.free.giveBack(place.index);
  }

  #end(lease: Lease<Held>): void {
    const ended: Lease<Held> = { ...lease, state: "ended" };
    this.#remove(lease);
    this.#ended.set(lease.client, ended);
    this.#record(ended);
    if (this.#ended.size <= this.#limits.maxLeases) return;
    // Many at once, because finding a Map's first entry is slow after many deletions.
    for (const oldest of this.#ended.values().take(Math.ceil(this.#ended.size / 64)).toArray()) {
      this.#ended.delete(oldest.client);
      this.forgotten.push(oldest);
    }
  }

  #record(lease: Lease<Held>): void {
    this.changed.delete(lease.client);
    this.changed.set(lease.client, lease);
  }
}

const secondOf = ({ expires }: Lease): number => Math.ceil(expires / 1000);

function isIn<Held extends Holding>(pools: readonly Pool<Held>[], holding: Held): boolean {
  return pools.some((pool) => pool.indexOf(holding) >= 0);
}
