// PCP's mappings as pinned bindings in a translator's own table.
import { NO_RECORD } from "../../base/shared_records.ts";
import { type Address, type Endpoint, formatEndpoint } from "../../ip/endpoint.ts";
import { hostPrefix, type Ipv4Prefix, type Prefix, wordMask } from "../../ip/prefix.ts";
import {
  type Backend,
  type Existing,
  type Forward,
  type RemoteFilter,
  singlePorts,
} from "../../pcp/backend/backend.ts";
import { isInPool } from "../napt/apply_policy.ts";
import type { OpenTable } from "../napt/keeper.ts";
import { Binding, keyOfBinding, Pin, readKey, REMOTE, REMOTE_PORT } from "../napt/layout.ts";
import { MOST_MAPPED } from "../napt/policy.ts";
import { PortChooser } from "../napt/port_chooser.ts";
import type { NaptStore } from "../napt/store.ts";

/** A translator's inside, as its mode now sees it. */
export interface Inside {
  serves(host: Address): boolean;
  /** The IPv4 addresses that a host means by a prefix, if it means any. */
  remotesOf(prefix: Prefix): Ipv4Prefix | undefined;
}

export interface TableAccess {
  edit<T>(action: (table: OpenTable) => T): T;
}

/** All that PCP holds of one inside port. Each forward is of that port alone. */
interface Held {
  readonly key: Int32Array;
  readonly inbound: Forward | undefined;
  readonly peers: readonly Forward[];
}

const NO_OUTSIDE: Endpoint = { address: 0, port: 0 };

export class NaptBackend implements Backend {
  readonly #table: TableAccess;
  readonly #inside: Inside;
  #held = new Map<string, Held>();

  constructor(table: TableAccess, inside: Inside) {
    this.#table = table;
    this.#inside = inside;
  }

  serves(host: Address): boolean {
    return this.#inside.serves(host);
  }

  reaches(_host: Address, remote: Prefix): boolean {
    return this.#inside.remotesOf(remote) !== undefined;
  }

  externalAddress(host: Address): Address | undefined {
    const key = keyOf(0, { address: host, port: 0 }, NO_OUTSIDE);
    return this.#table.edit(({ store, pool }) => new PortChooser(store, pool, false).addressFor(key) >>> 0);
  }

  existing(protocol: number, internal: Endpoint, remote: Endpoint | undefined): Existing | undefined {
    const key = keyOf(protocol, internal, NO_OUTSIDE);
    if (remote) this.#aim(key, remote);
    return this.#table.edit(({ store }) => {
      const binding = store.bindingsByInside.find(key);
      const session = remote ? store.sessionsByInside.find(key) : NO_RECORD;
      const isStatic = pinOf(store, binding) === Pin.static;
      if (session !== NO_RECORD) {
        return { external: readKey(store.sessions.words, session).outside, isStatic };
      }
      return binding === NO_RECORD || (remote && !isStatic)
        ? undefined
        : { external: readKey(store.bindings.words, binding).outside, isStatic };
    });
  }

  portsAt(address: Address): ArrayLike<number> {
    return this.#table.edit(({ pool }) => pool.portsOf(Number(address))?.ports ?? []);
  }

  isFree(protocol: number, internal: Endpoint, external: Endpoint): boolean {
    return this.#table.edit((table) => canPin(table, keyOf(protocol, internal, external)));
  }

  add<F extends Forward>(forwards: readonly F[]): F[] {
    return forwards.filter((forward) => !this.#hold(forward, true));
  }

  load<F extends Forward>(forwards: readonly F[]): F[] {
    const before = this.#held;
    this.#held = new Map();
    const refused = forwards.filter((forward) => !this.#hold(forward, false));
    for (const [name, { key }] of before) {
      if (this.#held.has(name)) continue;
      this.#table.edit((table) => this.#write(table, name, { key, inbound: undefined, peers: [] }, true));
    }
    return refused;
  }

  refilter(forward: Forward, filters: readonly RemoteFilter[]): void {
    this.#table.edit((table) => {
      const { store } = table;
      const ports = singlePorts({ ...forward, filters });
      if (!this.#hasRoomFor(store, ports)) throw new Error(`the table has its ${MOST_MAPPED} filters`);
      for (const port of ports) {
        const held = { ...this.#heldAt(port), inbound: port };
        this.#write(table, nameOf(port), held, false);
        const binding = store.bindingsByInside.find(held.key);
        for (const { session, isFromInside } of store.sessionsOf(binding)) {
          if (isFromInside || store.pinAdmits(binding, store.sessions.words, session)) continue;
          store.removeSession(session, table.now);
        }
      }
    });
  }

  remove(forwards: readonly Forward[]): void {
    for (const port of forwards.flatMap(singlePorts)) {
      const held = this.#heldAt(port);
      const gone = port.remote && formatEndpoint(port.remote);
      const peers = held.peers.filter(({ remote }) => remote && formatEndpoint(remote) !== gone);
      // RFC 6887 section 12.3: when a PEER mapping ends, its flow goes on as an ordinary one.
      const rest = { ...held, peers, inbound: gone ? held.inbound : undefined };
      this.#table.edit((table) => this.#write(table, nameOf(port), rest, !gone));
    }
  }

  /** Sessions that a port had before a new mapping outlast that mapping (RFC 6887 section 11.3). */
  #hold(forward: Forward, isNew: boolean): boolean {
    const ports = singlePorts(forward);
    const remotes = forward.remote
      ? [hostPrefix(forward.remote.address)]
      : forward.filters.map(({ prefix }) => prefix);
    if (!remotes.every((prefix) => this.#inside.remotesOf(prefix))) return false;
    return this.#table.edit((table) => {
      const { store } = table;
      const fits = ({ protocol, internal, external }: Forward): boolean =>
        canPin(table, keyOf(protocol, internal, external));
      if (!this.#hasRoomFor(store, ports) || !ports.every(fits)) return false;
      for (const port of ports) {
        const held = this.#heldAt(port);
        const more = port.remote ? { ...held, peers: [...held.peers, port] } : { ...held, inbound: port };
        this.#write(table, nameOf(port), more, false);
        if (isNew && !port.remote) store.setSessionsAside(store.bindingsByInside.find(held.key));
      }
      return true;
    });
  }

  /** PEERs have room set aside, since each needs a filter as soon as its port has no open MAP. */
  #hasRoomFor({ filters }: NaptStore, ports: readonly Forward[]): boolean {
    const needed = ports.reduce((total, port) => total + port.filters.length, 0);
    return this.#held.size + ports.length <= MOST_MAPPED &&
      (needed === 0 || filters.count + needed <= MOST_MAPPED);
  }

  #heldAt(port: Forward): Held {
    const { protocol, internal, external } = port;
    return this.#held.get(nameOf(port)) ??
      { key: keyOf(protocol, internal, external), inbound: undefined, peers: [] };
  }

  /** Makes a port's binding say what is held of it. `endsFlows` spares only the flows that a PEER holds. */
  #write({ store, now, makeRoom }: OpenTable, name: string, held: Held, endsFlows: boolean): void {
    const { key, inbound, peers } = held;
    const pin = inbound ? Pin.map : peers.length > 0 ? Pin.peer : Pin.none;
    if (pin === Pin.none) this.#held.delete(name);
    else this.#held.set(name, held);
    let binding = store.bindingsByInside.find(key);
    const isOurs = binding === store.bindingsByOutside.find(key) && pinOf(store, binding) >= Pin.map;
    // A reload may have given the port to a static binding.
    if (pin === Pin.none && !isOurs) return;
    makeRoom();
    binding ||= store.addBinding(key, now);

    const ends = peers.flatMap(({ remote }) =>
      remote ? [{ prefix: hostPrefix(remote.address), port: remote.port }] : []
    );
    if (endsFlows) {
      const spared = new Set(
        peers.map(({ remote }) => remote && store.sessionsByInside.find(this.#aim(key.slice(), remote))),
      );
      for (const { session } of store.sessionsOf(binding)) {
        if (!spared.has(session)) store.removeSession(session, now);
      }
    }
    store.setPin(binding, pin, now);
    // The PEERs must not narrow a MAP that has no filters.
    if (inbound?.filters.length === 0) return;
    for (const { prefix, port } of [...inbound?.filters ?? [], ...ends]) {
      const remotes = this.#inside.remotesOf(prefix) as Ipv4Prefix;
      store.addFilter(binding, remotes.address, wordMask(remotes.length), port);
    }
  }

  #aim(key: Int32Array, { address, port }: Endpoint): Int32Array {
    key[REMOTE] = this.#inside.remotesOf(hostPrefix(address))?.address ?? 0;
    key[REMOTE_PORT] = port;
    return key;
  }
}

function keyOf(protocol: number, inside: Endpoint, { address, port }: Endpoint): Int32Array {
  return keyOfBinding({ protocol, inside, outside: { address: Number(address), port } });
}

function nameOf({ protocol, internal, external }: Forward): string {
  return `${protocol} ${formatEndpoint(internal)} ${formatEndpoint(external)}`;
}

function pinOf({ bindings }: NaptStore, binding: number): number {
  return binding === NO_RECORD ? Pin.none : bindings.words[binding + Binding.pin];
}

/** Whether the two ends are unbound or bound to each other, and the outside one is the pool's to give. */
function canPin({ store, pool }: OpenTable, key: Int32Array): boolean {
  if (!isInPool(pool, key, 0)) return false;
  const binding = store.bindingsByInside.find(key);
  return binding === store.bindingsByOutside.find(key) && pinOf(store, binding) !== Pin.static;
}
