// Runs a `PcpServer` on sockets, a clock and a state file.
import { randomInt } from "node:crypto";
import { messageOf, NatkitError, systemCode } from "../../base/errors.ts";
import { ipv6ToWords } from "../../ip/address.ts";
import { type Address, type Endpoint, familyOf, formatEndpoint } from "../../ip/endpoint.ts";
import { isForwardableIpv4, isForwardableIpv6 } from "../../ip/special_addresses.ts";
import { monotonicNow } from "../../os/clock.ts";
import { type LinkListener, LinkListeners, type Place } from "../../os/link_listeners.ts";
import { lookUpRoute } from "../../os/route_lookup.ts";
import { RTN_UNICAST } from "../../os/rtnetlink.ts";
import { pageOf, type Tables } from "../../service/listing.ts";
import { log } from "../../service/log.ts";
import { RateLimit } from "../../service/rate_limit.ts";
import type { Backend } from "../backend/backend.ts";
import { SERVER_PORT } from "../wire/constants.ts";
import { PCP_COUNTERS } from "./counters.ts";
import { rowOf } from "./mapping.ts";
import type { PcpPolicy } from "./policy.ts";
import { PcpServer } from "./server.ts";
import { SqliteStore, thisMachine } from "./sqlite_store.ts";

const TICK_MS = 125;
const RTN_LOCAL = 2;

const nameOf = ({ address }: Place): string => formatEndpoint({ address, port: SERVER_PORT });

export class PcpDriver {
  /** Resolves if it cannot go on. */
  readonly failure: Promise<Error>;
  readonly #store: SqliteStore;
  readonly #server: PcpServer;
  readonly #listeners: LinkListeners;
  readonly #timer: ReturnType<typeof setInterval>;
  readonly #complaints = new RateLimit(1);
  #devices = new Set<number>();

  /** Puts the stored mappings of this `name` in force. It serves nobody until `listenAt`. */
  constructor(name: string, policy: PcpPolicy, backend: Backend) {
    const [store, inheritance] = SqliteStore.open(name, thisMachine(), monotonicNow());
    this.#store = store;
    try {
      this.#server = new PcpServer(
        policy,
        {
          backend,
          store,
          isInternal: (address) => this.#isInternal(address),
          onFailure: (error) => this.#complain(error),
          random: () => randomInt(2 ** 32) / 2 ** 32,
        },
        inheritance,
        monotonicNow(),
      );
    } catch (error) {
      store.close();
      throw error;
    }
    const stored = inheritance.mappings.length;
    const restored = [...this.#server.table.all].filter(({ kind }) => kind !== "static").length;
    if (stored > 0) log.info`restored ${restored} of ${stored} stored port mappings`;
    const failure = Promise.withResolvers<Error>();
    this.failure = failure.promise;
    this.#listeners = new LinkListeners(
      SERVER_PORT,
      (...arrival) => this.#receive(...arrival),
      failure.resolve,
    );
    this.#timer = setInterval(() => this.#tick(), TICK_MS);
  }

  /** The links of these places are the internal side. If it cannot take one, it takes the rest and throws. */
  listenAt(places: readonly Place[]): void {
    this.#devices = new Set(places.map(({ device }) => device));
    for (const [place, cause] of this.#listeners.listenAt(places)) {
      const isTaken = systemCode(cause) === "EADDRINUSE";
      throw new NatkitError(
        isTaken ? "in-use" : "failed",
        `cannot listen on ${nameOf(place)}: ${messageOf(cause)}`,
        isTaken ? "Stop the other PCP or NAT-PMP server, such as miniupnpd." : "Check that the link is up.",
        { cause },
      );
    }
  }

  /** Call after the back end's settings or external address have changed. */
  reconfigure(policy: PcpPolicy): void {
    this.#server.reconfigure(policy, monotonicNow());
  }

  get listening(): string[] {
    return this.#listeners.all.map(nameOf);
  }

  /** Keys for the status. */
  details(): Record<string, unknown> {
    const [{ table }, now] = [this.#server, monotonicNow()];
    return {
      pcpListening: this.listening,
      pcpEpoch: this.#server.epoch(now),
      mappings: table.all.size,
      mappedPorts: table.portCount,
      mappedHosts: table.hostCount,
    };
  }

  tables(): Tables {
    return {
      mappings: (request, pace) =>
        pageOf([...this.#server.table.all], (mapping) => rowOf(mapping, monotonicNow()), request, pace),
    };
  }

  counters(): Record<string, number> {
    return PCP_COUNTERS.read([this.#server.counts]);
  }

  /** The mappings stay stored, for the next run. */
  async stop(): Promise<void> {
    clearInterval(this.#timer);
    await this.#listeners.close();
    this.#store.close();
  }

  #receive(bytes: Uint8Array, client: Endpoint, listener: LinkListener): void {
    try {
      if (!isExpected(client.address, listener.device)) return this.#server.count("requestsMisrouted");
      for (const reply of this.#server.receive(bytes, { client, server: listener.address }, monotonicNow())) {
        listener.send(reply, client);
      }
    } catch (error) {
      this.#complain(error);
    }
  }

  #tick(): void {
    for (const { bytes, to, from } of this.#server.tick(monotonicNow())) {
      for (const listener of this.#listeners.all) {
        const { address } = listener;
        if (from === undefined ? familyOf(address) === familyOf(to.address) : address === from) {
          listener.send(bytes, to);
        }
      }
    }
  }

  #isInternal(address: Address): boolean {
    const route = lookUpRoute(address);
    return isForwardable(address) && !(route instanceof Error) && route.type === RTN_UNICAST &&
      route.hops.every(({ device }) => this.#devices.has(device));
  }

  #complain(error: unknown): void {
    if (this.#complaints.allows(monotonicNow())) log.error`cannot change a port mapping: ${messageOf(error)}`;
  }
}

function isForwardable(address: Address): boolean {
  return typeof address === "number" ? isForwardableIpv4(address) : isForwardableIpv6(ipv6ToWords(address));
}

/** RFC 6887 section 8.2: a request must come by the link that leads to its sender, or from this host itself. */
function isExpected(source: Address, device: number): boolean {
  // A link-local source has no route, and gets no mapping for itself.
  if (!isForwardable(source)) return true;
  const route = lookUpRoute(source);
  return !(route instanceof Error) &&
    (route.type === RTN_LOCAL || route.hops.some((hop) => hop.device === device));
}
