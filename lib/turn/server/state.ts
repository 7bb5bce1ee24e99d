import { formatEndpoint } from "../../ip/endpoint.ts";
import { LongTermServer } from "../../stun/auth/long_term_server.ts";
import type { Fields } from "../../stun/wire/attribute.ts";
import type { ErrorStatus } from "../../stun/wire/attributes.ts";
import type { Allocation, Connection, Relay } from "./allocation.ts";
import type { ServerConfig } from "./config.ts";
import { Count } from "./counters.ts";
import type { AllocationEvent, Environment } from "./environment.ts";
import { reachOf } from "./peer_policy.ts";
import { Users } from "./users.ts";

/** The answer to a request: a success with these fields, or an error. */
export interface Reply {
  readonly error?: ErrorStatus;
  readonly fields?: Fields;
  /** Runs once the answer is sent. */
  afterwards?(): void;
}

/** Allocation ids of different threads differ by multiples of this. */
const IDS_PER_THREAD = 1e12;
/** RFC 8656 section 7.2. */
const RESERVATION_MS = 30_000;

export function threadOf(allocationId: number): number {
  return Math.floor(allocationId / IDS_PER_THREAD);
}

/** What one thread of a server holds, for the handlers to work on. */
export class State {
  readonly env: Environment;
  readonly counts: Float64Array;
  readonly allocations: Set<Allocation> = new Set();
  readonly connections: Map<number, Connection> = new Map();
  /** The tokens given out, in the order in which they expire. There is at most one for every two ports. */
  readonly reservations: Map<Uint8Array, number> = new Map();
  config!: ServerConfig;
  users!: Users;
  #authenticators!: Readonly<Record<"offering" | "plain", LongTermServer>>;
  #lastId: number;

  constructor(env: Environment, config: ServerConfig) {
    this.env = env;
    this.counts = env.counts;
    this.#lastId = env.lastId ?? env.thread * IDS_PER_THREAD;
    this.configure(config);
  }

  /** Allocations carry on with the keys they have, but a peer that is now denied is cut off at once. */
  configure(config: ServerConfig): void {
    const { realm, anonymity } = config.users;
    const { nonceSecret, ports, directory } = this.env;
    this.config = config;
    this.users = new Users(config.users);
    const policy = { realm, anonymity, nonceSecret, nonceLifetimeMs: config.nonceLifetimeMs };
    this.#authenticators = {
      offering: new LongTermServer({ ...policy, algorithms: ["sha256", "md5"] }),
      plain: new LongTermServer({ ...policy, algorithms: [] }),
    };
    for (const allocation of this.allocations) {
      allocation.limit(config.maxBps);
      for (const [address, permission] of allocation.permissions) {
        const reach = reachOf(address, config.peers, ports);
        if (reach === "none") allocation.permissions.delete(address);
        permission.isHome = ports.isHome(address);
        permission.onlyRelays = reach === "relays";
      }
      for (const connection of allocation.connections) {
        if (reachOf(connection.peer.address, config.peers, ports) === "none") {
          this.closeConnection(connection);
        }
      }
      if (config.hasQuotas && !allocation.isAdmitted) {
        allocation.isAdmitted = true;
        void directory.admit(allocation.id, allocation.user.account, true);
      }
    }
  }

  /** An allocation keeps the offer it began under, since its client would take a change for a bid-down. */
  authenticatorFor(allocation: Allocation | undefined): LongTermServer {
    return this
      .#authenticators[allocation?.user.hadOffer ?? this.users.offersAlgorithms ? "offering" : "plain"];
  }

  nextId(): number {
    return ++this.#lastId;
  }

  /** Frees the token's port in a while, unless it has been redeemed. */
  holdReservation(token: Uint8Array): void {
    this.reservations.set(token, this.env.now() + RESERVATION_MS);
  }

  /** An error that has a counter. */
  refuse(error: ErrorStatus, counter: number): Reply {
    this.counts[counter]++;
    return { error };
  }

  /** Closes some of an allocation's relays. With the last, the allocation ends. */
  closeRelays(allocation: Allocation, relays: readonly Relay[] = allocation.relays): void {
    if (relays.length === allocation.relays.length && this.allocations.delete(allocation)) {
      this.counts[Count.allocationsDeleted]++;
      this.report("deleted", allocation, 0);
      for (const connection of allocation.connections) this.closeConnection(connection);
      this.withdraw(allocation);
      allocation.link.allocation = undefined;
      allocation.link.changed();
    }
    allocation.relays = allocation.relays.filter((relay) => !relays.includes(relay));
    for (const relay of relays) {
      relay.close();
      this.env.ports.free(relay);
    }
    allocation.prune(this.env.now());
  }

  /** Gives an allocation's place in the quotas back. */
  withdraw(allocation: Allocation): void {
    if (allocation.isAdmitted) this.env.directory.release(allocation.id);
    allocation.isAdmitted = false;
  }

  closeConnection(connection: Connection): void {
    if (this.connections.get(connection.id) !== connection) return;
    this.connections.delete(connection.id);
    connection.allocation.connections = connection.allocation.connections.filter((other) =>
      other !== connection
    );
    connection.abort.abort();
    connection.stream?.close();
  }

  /** Ends what of this allocation has run out of time. */
  expire(allocation: Allocation, now: number): void {
    if (allocation.relays.some(({ expires }) => expires <= now)) {
      this.closeRelays(allocation, allocation.relays.filter(({ expires }) => expires <= now));
      if (allocation.relays.length === 0) this.counts[Count.allocationsExpired]++;
    }
    for (const connection of allocation.connections) {
      if (connection.deadline <= now) this.closeConnection(connection);
    }
  }

  report(
    kind: AllocationEvent["kind"],
    { id, user, link, transport, msTurn, relays, toPeers, toClient }: Allocation,
    lifetime: number,
  ): void {
    if (!this.config.reportsEvents) return;
    this.env.directory.report({
      kind,
      id,
      lifetime,
      username: user.username,
      client: `${formatEndpoint(link.client)}/${transport}${msTurn ? ` (${msTurn.description})` : ""}`,
      relayed: relays.map(({ external }) => formatEndpoint(external)),
      toPeers: [toPeers.packets, toPeers.bytes],
      toClient: [toClient.packets, toClient.bytes],
    });
  }
}
