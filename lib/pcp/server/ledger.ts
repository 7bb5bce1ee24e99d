// Keeps the table, the device and the store in step.
import { type Address, type Endpoint, sameEndpoint } from "../../ip/endpoint.ts";
import { TCP, UDP } from "../../ip/protocol.ts";
import type { Backend, RemoteFilter } from "../backend/backend.ts";
import type { Journal } from "./journal.ts";
import type { Mapping, Path } from "./mapping.ts";
import { MappingTable } from "./mapping_table.ts";
import type { PcpPolicy } from "./policy.ts";
import { PortAllocator, type Wish } from "./port_allocator.ts";

/** A translator's own flows may take a port between our look at it and our claim. */
const TRIES = 3;
const NOWHERE: Endpoint = { address: 0, port: 0 };

/** A mapping, before it has its external ports. */
export type Draft = Omit<Mapping, "external" | "portCount">;

export class Ledger {
  table: MappingTable = new MappingTable();
  policy: PcpPolicy;
  readonly backend: Backend;
  readonly #journal: Journal;
  readonly #allocator: PortAllocator;
  /** Those that wait for an external address, and that the device therefore does not have. */
  readonly #dormant = new Set<Mapping>();

  constructor(policy: PcpPolicy, backend: Backend, journal: Journal, random: () => number) {
    this.policy = policy;
    this.backend = backend;
    this.#journal = journal;
    this.#allocator = new PortAllocator(this, random);
  }

  /** Where an internal port goes at present, by a mapping or by the device's own doing. */
  current(protocol: number, internal: Endpoint): Endpoint | undefined {
    const mappings = this.table.atInternal(protocol, internal);
    const mapping = mappings.find(({ remote }) => !remote) ?? mappings.at(0);
    if (!mapping) return this.backend.existing(protocol, internal, undefined)?.external;
    const { address, port } = mapping.external;
    return { address, port: port + internal.port - mapping.internal.port };
  }

  /** Finds ports for the draft and opens it. Undefined if there are none. */
  place(draft: Draft, wish: Wish, address: Address, now: number): Mapping | undefined {
    for (let left = TRIES; left > 0; left--) {
      const placement = this.#allocator.choose(
        wish,
        address,
        this.current(wish.protocol, wish.internal),
        now,
      );
      if (placement === undefined) return undefined;
      const mapping = { ...draft, ...placement };
      if (this.open(mapping, now)) return mapping;
    }
    return undefined;
  }

  /** False if the device cannot carry it. */
  open(mapping: Mapping, now: number): boolean {
    if (this.backend.add([mapping]).length > 0) return false;
    try {
      this.#journal.saveOrThrow(mapping, now);
    } catch (error) {
      this.backend.remove([mapping]);
      throw error;
    }
    this.table.add(mapping);
    return true;
  }

  renew(mapping: Mapping, expires: number, path: Path, filters: readonly RemoteFilter[], now: number): void {
    const renewed = { ...mapping, expires, path, filters };
    const isRefiltered = filters !== mapping.filters;
    if (isRefiltered) this.backend.refilter(mapping, filters);
    try {
      // A restart must not undo what keeps others out.
      if (isRefiltered || path.user !== mapping.path.user) this.#journal.saveOrThrow(renewed, now);
      else this.#journal.record([renewed], "changed", now);
    } catch (error) {
      if (isRefiltered) this.backend.refilter(renewed, mapping.filters);
      throw error;
    }
    this.table.setExpiry(mapping, expires);
    Object.assign(mapping, renewed);
  }

  close(mappings: readonly Mapping[], now: number): void {
    if (mappings.length === 0) return;
    this.backend.remove(mappings.filter((mapping) => !this.#dormant.has(mapping)));
    for (const mapping of mappings) {
      this.table.remove(mapping);
      this.#dormant.delete(mapping);
      this.#allocator.release(mapping, now);
    }
    this.#journal.record(mappings, "gone", now);
  }

  /**
   * Starts again from these mappings, under the policy and the device's settings as they now are. Those that no
   * longer fit move, with their port if they can (RFC 6887 section 14.2).
   */
  rebuild(mappings: readonly Mapping[], now: number): { moved: Mapping[]; lost: Mapping[] } {
    const { backend } = this;
    const table = this.table = new MappingTable();
    this.#dormant.clear();
    for (const mapping of this.#statics()) table.add(mapping);
    const [homeless, lost]: Mapping[][] = [[], []];
    for (const mapping of mappings) {
      const { protocol, internal, portCount, remote } = mapping;
      const isOverlapped = !remote && table.overlapping(protocol, internal, portCount).length > 0;
      if (isOverlapped || !backend.serves(internal.address)) lost.push(mapping);
      else if (this.#allocator.allows(mapping)) table.add(mapping);
      else homeless.push(mapping);
    }
    for (const mapping of backend.load([...table.all], [...homeless, ...lost])) {
      table.remove(mapping);
      homeless.push(mapping);
    }

    const moved = new Set<Mapping>();
    const portless: Mapping[] = [];
    for (const mapping of homeless) {
      const address = backend.externalAddress(mapping.internal.address);
      if (address === undefined) {
        table.add(mapping);
        this.#dormant.add(mapping);
        continue;
      }
      const readdressed = { ...mapping, external: { address, port: mapping.external.port } };
      if (sameEndpoint(readdressed.external, mapping.external) || !this.#allocator.allows(readdressed)) {
        portless.push(readdressed);
      } else {
        table.add(readdressed);
        moved.add(readdressed);
      }
    }
    for (const mapping of backend.add([...moved])) {
      table.remove(mapping);
      moved.delete(mapping);
      portless.push(mapping);
    }
    this.#journal.record([...moved], "changed", now);
    for (const mapping of portless) {
      const replacement = mapping.isExact ? undefined : this.#placeAnew(mapping, now);
      if (replacement) moved.add(replacement);
      else lost.push(mapping);
    }
    this.#journal.record(lost, "gone", now);
    return { moved: [...moved], lost };
  }

  #placeAnew(mapping: Mapping, now: number): Mapping | undefined {
    const wish = { ...mapping, suggested: NOWHERE, keepsParity: false, client: mapping.path.client.address };
    try {
      return this.place(mapping, wish, mapping.external.address, now);
    } catch {
      // It is counted as lost and its client is told, while the other mappings still move.
      return undefined;
    }
  }

  #statics(): Mapping[] {
    return this.policy.statics.flatMap(({ host, ports: [first, last] }) => {
      const address = this.backend.externalAddress(host);
      return address === undefined ? [] : [TCP, UDP].map((protocol): Mapping => ({
        kind: "static",
        protocol,
        internal: { address: host, port: first },
        external: { address, port: first },
        portCount: last - first + 1,
        filters: [],
        nonce: new Uint8Array(),
        isExact: true,
        expires: Infinity,
        path: { client: NOWHERE, server: 0 },
      }));
    });
  }
}
