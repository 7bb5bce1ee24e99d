// A pool numbers what it has to give, so that none of it takes memory until it is given.
import type { Ipv4, Ipv6 } from "../../ip/address.ts";
import { contains, type Ipv6Prefix, ipv6Prefix } from "../../ip/prefix.ts";
import { type PortLayout, type PortRange, psidOfPort } from "../../map/port_set.ts";
import type { Holding, Share } from "./lease.ts";

export interface Pool<Held extends Holding> {
  readonly size: number;
  at(index: number): Held;
  /** -1 if the pool does not give it. */
  indexOf(holding: Held): number;
  /** Whether it covers some of the pool's addresses, cut up in another way. */
  clashesWith(holding: Held): boolean;
}

export interface PrefixPoolSpec {
  readonly prefix: Ipv6Prefix;
  /** Of each delegated prefix, at most 32 more than the pool's. */
  readonly length: number;
  /** Keeps it for the clients on one interface, or behind the relays whose link address is in a prefix. */
  readonly link?: string | Ipv6Prefix;
}

export class PrefixPool implements Pool<Ipv6Prefix> {
  readonly spec: PrefixPoolSpec;
  readonly size: number;
  readonly #shift: bigint;

  constructor(spec: PrefixPoolSpec) {
    this.spec = spec;
    this.size = 2 ** (spec.length - spec.prefix.length);
    this.#shift = BigInt(128 - spec.length);
  }

  at(index: number): Ipv6Prefix {
    const { prefix, length } = this.spec;
    return { family: 6, address: prefix.address + (BigInt(index) << this.#shift), length };
  }

  indexOf(holding: Ipv6Prefix): number {
    const { prefix, length } = this.spec;
    if (holding.length !== length || !contains(prefix, holding)) return -1;
    return Number((holding.address - prefix.address) >> this.#shift);
  }

  clashesWith(holding: Ipv6Prefix): boolean {
    const { prefix, length } = this.spec;
    return holding.length !== length && (contains(prefix, holding) || contains(holding, prefix));
  }
}

/** The delegated prefix that an address would be in. */
export function delegationOf(pools: readonly PrefixPool[], address: Ipv6): Ipv6Prefix | undefined {
  const pool = pools.find(({ spec }) => contains(spec.prefix, ipv6Prefix(address, 128)));
  return pool && ipv6Prefix(address, pool.spec.length);
}

export interface AddressPoolSpec extends PortLayout {
  readonly first: Ipv4;
  readonly last: Ipv4;
}

export class AddressPool implements Pool<Share> {
  readonly spec: AddressPoolSpec;
  readonly size: number;
  readonly #psids: readonly number[];
  readonly #places: ReadonlyMap<number, number>;

  /** RFC 7618 sections 8 and 9: no shared set holds a reserved port, but a whole address has them all. */
  constructor(spec: AddressPoolSpec, reserved: readonly PortRange[]) {
    const psids = new Set(Array(2 ** spec.psidLength).keys());
    for (const [first, last] of spec.psidLength > 0 ? reserved : []) {
      for (let port = first; port <= last; port++) psids.delete(psidOfPort(spec, port));
    }
    this.spec = spec;
    this.#psids = [...psids];
    this.#places = new Map(this.#psids.map((psid, place) => [psid, place]));
    this.size = (spec.last - spec.first + 1) * psids.size;
  }

  at(index: number): Share {
    const { first, offset, psidLength } = this.spec;
    const sets = this.#psids.length;
    return {
      family: 4,
      address: first + Math.floor(index / sets),
      offset,
      psidLength,
      psid: this.#psids[index % sets],
    };
  }

  indexOf(share: Share): number {
    const place = this.#places.get(share.psid);
    if (place === undefined || !this.covers(share) || this.clashesWith(share)) return -1;
    return (share.address - this.spec.first) * this.#psids.length + place;
  }

  clashesWith(share: Share): boolean {
    const { offset, psidLength } = this.spec;
    return this.covers(share) && (share.psidLength !== psidLength || share.offset !== offset);
  }

  covers({ address }: Share): boolean {
    return this.spec.first <= address && address <= this.spec.last;
  }
}
