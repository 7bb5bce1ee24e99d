// The mappings, found by either end and by when they expire. No step's cost grows with their number.
import type { Address, Endpoint } from "../../ip/endpoint.ts";
import type { Mapping } from "./mapping.ts";

/** Mappings that expire within one such stretch of milliseconds end together. */
const SLOT_MS = 250;
const NONE: readonly Mapping[] = [];

/** The mappings at each port of one side. A MAP and any number of PEERs can have the same one. */
class PortIndex {
  readonly #byAddress = new Map<Address, Map<number, Mapping[]>>();

  at(protocol: number, address: Address, port: number): readonly Mapping[] {
    return this.#byAddress.get(address)?.get(protocol << 16 | port) ?? NONE;
  }

  allAt(address: Address): Set<Mapping> {
    return new Set([...this.#byAddress.get(address)?.values() ?? []].flat());
  }

  /** Those that have any of these ports. A request for every port costs no more than the address holds. */
  within(protocol: number, { address, port }: Endpoint, count: number): Set<Mapping> {
    const [ports, first] = [this.#byAddress.get(address), protocol << 16 | port];
    if (ports === undefined) return new Set();
    const keys = count <= ports.size
      ? Array.from({ length: count }, (_, offset) => first + offset)
      : [...ports.keys()].filter((key) => key >= first && key < first + count).sort((a, b) => a - b);
    return new Set(keys.flatMap((key) => ports.get(key) ?? NONE));
  }

  set(mapping: Mapping, { address, port }: Endpoint, isPresent: boolean): void {
    const ports = this.#byAddress.get(address) ?? new Map<number, Mapping[]>();
    for (let key = mapping.protocol << 16 | port, left = mapping.portCount; left > 0; key++, left--) {
      const holders = ports.get(key)?.filter((other) => other !== mapping) ?? [];
      if (isPresent) holders.push(mapping);
      if (holders.length > 0) ports.set(key, holders);
      else ports.delete(key);
    }
    if (ports.size > 0) this.#byAddress.set(address, ports);
    else this.#byAddress.delete(address);
  }
}

export class MappingTable {
  readonly all: Set<Mapping> = new Set();
  /** The ports that clients hold, so not the static ones. */
  portCount = 0;
  readonly #portsByHost = new Map<Address, number>();
  readonly #internal = new PortIndex();
  readonly #external = new PortIndex();
  readonly #slots = new Map<number, Set<Mapping>>();
  /** No slot before this one holds a mapping. */
  #firstSlot = Infinity;

  get hostCount(): number {
    return this.#portsByHost.size;
  }

  portsOf(host: Address): number {
    return this.#portsByHost.get(host) ?? 0;
  }

  ofHost(host: Address): Mapping[] {
    return [...this.#internal.allAt(host)];
  }

  atInternal(protocol: number, { address, port }: Endpoint): readonly Mapping[] {
    return this.#internal.at(protocol, address, port);
  }

  atExternal(protocol: number, address: Address, port: number): readonly Mapping[] {
    return this.#external.at(protocol, address, port);
  }

  /** The inbound mappings that have any of these internal ports, lowest first. */
  overlapping(protocol: number, first: Endpoint, count: number): Mapping[] {
    return [...this.#internal.within(protocol, first, count)].filter(({ remote }) => !remote);
  }

  add(mapping: Mapping): void {
    this.all.add(mapping);
    this.#index(mapping, true);
  }

  remove(mapping: Mapping): void {
    this.all.delete(mapping);
    this.#index(mapping, false);
  }

  setExpiry(mapping: Mapping, expires: number): void {
    this.#schedule(mapping, false);
    mapping.expires = expires;
    this.#schedule(mapping, true);
  }

  /** They stay due until they are removed. */
  due(now: number): Mapping[] {
    const last = Math.floor(now / SLOT_MS);
    while (this.#firstSlot <= last && !this.#slots.has(this.#firstSlot)) this.#firstSlot++;
    const slots: Set<Mapping>[] = [];
    for (let slot = this.#firstSlot; slot <= last; slot++) {
      const mappings = this.#slots.get(slot);
      if (mappings) slots.push(mappings);
    }
    return slots.flatMap((mappings) => [...mappings]);
  }

  #index(mapping: Mapping, isPresent: boolean): void {
    this.#internal.set(mapping, mapping.internal, isPresent);
    this.#external.set(mapping, mapping.external, isPresent);
    if (mapping.kind === "static") return;
    this.#schedule(mapping, isPresent);
    const host = mapping.internal.address;
    const change = isPresent ? mapping.portCount : -mapping.portCount;
    this.portCount += change;
    this.#portsByHost.set(host, this.portsOf(host) + change);
    if (this.portsOf(host) === 0) this.#portsByHost.delete(host);
  }

  #schedule(mapping: Mapping, isPresent: boolean): void {
    const slot = Math.ceil(mapping.expires / SLOT_MS);
    const mappings = this.#slots.get(slot) ?? new Set();
    if (isPresent) {
      this.#slots.set(slot, mappings.add(mapping));
      this.#firstSlot = Math.min(this.#firstSlot, slot);
    } else if (mappings.delete(mapping) && mappings.size === 0) {
      this.#slots.delete(slot);
    }
  }
}
