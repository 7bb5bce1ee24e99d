// Runs a `PcpServer` on sockets, a clock and a state file.
import { messageOf, NatkitError, systemCode } from "../../base/errors.ts";
import { secureRandom } from "../../base/random.ts";
import { RADIUS_COUNTERS, type RadiusClient } from "../../eap/radius/client.ts";
import { ipv6ToWords } from "../../ip/address.ts";
import { type Address, type Endpoint, familyOf, formatAddress, formatEndpoint } from "../../ip/endpoint.ts";
import { isForwardableIpv4, isForwardableIpv6 } from "../../ip/special_addresses.ts";
import { monotonicNow } from "../../os/clock.ts";
import { type LinkListener, LinkListeners, type Place } from "../../os/link_listeners.ts";
import { lookUpRoute } from "../../os/route_lookup.ts";
import { RTN_UNICAST } from "../../os/rtnetlink.ts";
import { pageOf, type Tables } from "../../service/listing.ts";
import { log } from "../../service/log.ts";
import { RateLimit } from "../../service/rate_limit.ts";
import { checkAuthChange, openRadius, radiusOf, rulesOf } from "../auth/accounts.ts";
import { AuthGate } from "../auth/gate.ts";
import type { Backend } from "../backend/backend.ts";
import { thisMachine } from "../this_machine.ts";
import { SERVER_PORT } from "../wire/constants.ts";
import { RESULT } from "../wire/results.ts";
import { PCP_COUNTERS } from "./counters.ts";
import { rowOf } from "./mapping.ts";
import type { AuthPolicy, PcpPolicy } from "./policy.ts";
import { type Notice, PcpServer } from "./server.ts";
import { SqliteStore } from "./sqlite_store.ts";
import { Throttle } from "./throttle.ts";

const TICK_MS = 125;
/** In a response of either protocol. */
const RESULT_AT = 3;
const RTN_LOCAL = 2;

const nameOf = ({ address }: Place): string => formatEndpoint({ address, port: SERVER_PORT });

export class PcpDriver {
  /** Resolves if it cannot go on. */
  readonly failure: Promise<Error>;
  readonly #store: SqliteStore;
  readonly #server: PcpServer;
  readonly #gate: AuthGate | undefined;
  readonly #radius: RadiusClient | undefined;
  readonly #listeners: LinkListeners;
  readonly #timer: ReturnType<typeof setInterval>;
  readonly #complaints = new RateLimit(1);
  readonly #refusals = new RateLimit(5);
  readonly #throttle = new Throttle();
  #auth: AuthPolicy | undefined;
  #devices = new Set<number>();

  /** Puts the stored mappings of this `name` in force. It serves nobody until `listenAt`. */
  static async open(name: string, policy: PcpPolicy, backend: Backend): Promise<PcpDriver> {
    const server = radiusOf(policy.auth);
    const radius = server && await openRadius(server);
    try {
      return new PcpDriver(name, policy, backend, radius);
    } catch (error) {
      radius?.close();
      throw error;
    }
  }

  private constructor(name: string, policy: PcpPolicy, backend: Backend, radius: RadiusClient | undefined) {
    this.#radius = radius;
    this.#auth = policy.auth;
    const rules = policy.auth && rulesOf(policy.auth, radius);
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
          random: secureRandom,
        },
        inheritance,
        monotonicNow(),
      );
    } catch (error) {
      store.close();
      throw error;
    }
    this.#gate = rules && new AuthGate(this.#server, rules, {
      random: secureRandom,
      wake: () => queueMicrotask(() => this.#send(this.#gate?.flush(monotonicNow()) ?? [])),
      onRefusal: ({ client }, reason) =>
        this.#refusals.allows(monotonicNow()) &&
        log.warn`${formatAddress(client.address)} failed to authenticate: ${reason}`,
    });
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
    this.#timer = setInterval(() => this.#send(this.#front.tick(monotonicNow())), TICK_MS);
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

  /** Throws if `reconfigure` could not take this policy. */
  checkReload({ auth }: PcpPolicy): void {
    checkAuthChange(this.#auth, auth);
  }

  /** Call after the back end's settings or external address have changed. */
  reconfigure(policy: PcpPolicy): void {
    const { auth } = policy;
    if (auth && auth !== this.#auth) this.#gate?.reconfigure(rulesOf(auth, this.#radius), monotonicNow());
    this.#auth = auth;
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
      ...this.#gate?.details(),
    };
  }

  tables(): Tables {
    return {
      mappings: (request, pace) =>
        pageOf([...this.#server.table.all], (mapping) => rowOf(mapping, monotonicNow()), request, pace),
    };
  }

  get counterDescriptions(): Record<string, string> {
    return { ...PCP_COUNTERS.descriptions, ...this.#radius && RADIUS_COUNTERS.descriptions };
  }

  counters(): Record<string, number> {
    return { ...PCP_COUNTERS.read([this.#server.counts]), ...this.#radius?.counters() };
  }

  /** The mappings stay stored, for the next run. */
  async stop(): Promise<void> {
    clearInterval(this.#timer);
    this.#send(this.#gate?.close(monotonicNow()) ?? []);
    this.#radius?.close();
    await this.#listeners.close();
    this.#store.close();
  }

  get #front(): AuthGate | PcpServer {
    return this.#gate ?? this.#server;
  }

  #receive(bytes: Uint8Array, client: Endpoint, listener: LinkListener): void {
    const now = monotonicNow();
    if (!this.#throttle.admits(client.address, now)) return this.#server.count("requestsThrottled");
    try {
      if (!isExpected(client.address, listener.device)) return this.#server.count("requestsMisrouted");
      const replies = this.#front.receive(bytes, { client, server: listener.address }, now);
      for (const reply of replies) listener.send(reply, client);
      if (replies[0]?.[RESULT_AT] !== RESULT.SUCCESS) this.#throttle.failed(client.address);
    } catch (error) {
      this.#server.count("requestsFailed");
      this.#complain(error);
    }
  }

  #send(notices: readonly Notice[]): void {
    for (const { bytes, to, from } of notices) {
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
    if (this.#complaints.allows(monotonicNow())) {
      log.error`cannot change or store a port mapping: ${messageOf(error)}`;
    }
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
