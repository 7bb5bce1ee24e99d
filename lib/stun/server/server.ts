import { randomBytes } from "node:crypto";
import { invalidInput, messageOf, systemCode } from "../../base/errors.ts";
import { type Endpoint, formatEndpoint, isUnspecified } from "../../ip/endpoint.ts";
import { freePort } from "../../os/dgram.ts";
import type { Identity } from "../../os/dtls_context.ts";
import { cannotListen } from "./cannot_listen.ts";
import { endpointsOf, fewestCovering, type Policy, type Site } from "./config.ts";
import { counterIn, STUN_COUNTERS, type StunCounter } from "./counters.ts";
import { DatagramSockets, type Respond } from "./datagrams.ts";
import { DtlsSockets } from "./dtls_sockets.ts";
import { listenOnEachAddress, type OpenSocket } from "./each_address.ts";
import { Responder } from "./responder.ts";
import { StreamListeners, type StreamSettings } from "./streams.ts";
import type { listenOnWildcard } from "./wildcard.ts";

export interface ServerPlan {
  readonly sites: readonly Site[];
  readonly tcp: boolean;
  /** One more TCP port on each primary address, for clients of `stuns:`. */
  readonly tlsPort: number | undefined;
  /** Serves DTLS on the UDP port of that number. */
  readonly dtls?: Identity;
  readonly streams: StreamSettings;
  readonly policy: Policy;
}

/** Without it, or where it is unsupported, a wildcard is served by a socket for each address. */
export interface WildcardSupport {
  readonly listenOnWildcard: typeof listenOnWildcard;
  warn(message: string): void;
  failed(error: Error): void;
}

/** The sockets of a STUN server, around its responder. */
export class StunServer {
  readonly #wildcardSupport: WildcardSupport | undefined;
  readonly #counters = STUN_COUNTERS.allocate();
  readonly #count = counterIn(this.#counters);
  readonly #secret = randomBytes(32);
  readonly #datagrams: DatagramSockets;
  readonly #streams: StreamListeners;
  readonly #wildcards: (() => Promise<void> | void)[] = [];
  readonly #sites: Site[] = [];
  readonly #plan: ServerPlan;
  #dtls: DtlsSockets | undefined;
  #responder: Responder | undefined;
  /** The origin hides from clients how long the server has run. */
  readonly #respond: Respond = (bytes, path) =>
    this.#responder?.respond(bytes, path, performance.timeOrigin + performance.now());

  private constructor(plan: ServerPlan, wildcardSupport: WildcardSupport | undefined) {
    this.#plan = plan;
    this.#wildcardSupport = wildcardSupport;
    this.#datagrams = new DatagramSockets(this.#respond, this.#count);
    this.#streams = new StreamListeners(this.#respond, this.#count, plan.streams);
  }

  static async start(plan: ServerPlan, wildcardSupport?: WildcardSupport): Promise<StunServer> {
    // A port that the system chose for UDP may be taken for TCP, or on the other address.
    const choosesPorts = plan.sites.flatMap(endpointsOf).some(({ port }) => port === 0);
    for (let triesLeft = choosesPorts ? 8 : 1;;) {
      const server = new StunServer(plan, wildcardSupport);
      try {
        await server.#open();
        server.reload(plan);
        return server;
      } catch (error) {
        await server.close();
        if (--triesLeft === 0 || systemCode(error) !== "in-use") throw error;
      }
    }
  }

  /** With the ports that the system chose. */
  get sites(): readonly Site[] {
    return this.#sites;
  }

  get connectionCount(): number {
    return this.#streams.connectionCount;
  }

  counters(): Record<StunCounter, number> {
    return STUN_COUNTERS.read([this.#counters]);
  }

  /** Takes new settings without closing a socket. Nonces and shared secrets stay valid. */
  reload(plan: ServerPlan): void {
    if (socketsOf(plan) !== socketsOf(this.#plan)) {
      throw invalidInput(
        "the addresses and ports to listen on cannot change while running",
        "Restart the server.",
      );
    }

    if (plan.dtls) this.#dtls?.configure(plan.dtls, plan.streams);
    this.#responder = new Responder(
      { ...plan.policy, sites: this.#sites, secret: this.#secret },
      this.#count,
    );
    this.#streams.settings = plan.streams;
  }

  async close(): Promise<void> {
    const closing = this.#wildcards.splice(0).map((close) => close());
    this.#datagrams.close();
    this.#streams.close();
    this.#dtls?.close();
    this.#dtls = undefined;
    await Promise.all(closing);
  }

  async #open(): Promise<void> {
    const { sites, tcp, tlsPort } = this.#plan;
    for (const { primary, alternate } of sites) {
      const first = await this.#listenUdp(primary);
      const site = { primary: first, alternate: alternate && await this.#listenUdp(alternate) };
      for (const mixed of endpointsOf(site).slice(1, 3)) await this.#listenUdp(mixed);
      this.#sites.push(site);
    }
    const secure = tlsPort === undefined
      ? []
      : sites.map(({ primary }) => ({ address: primary.address, port: tlsPort }));
    for (const endpoint of fewestCovering([...tcp ? this.#sites.flatMap(endpointsOf) : [], ...secure])) {
      await this.#streams.listen(endpoint).catch((cause) => cannotListen(endpoint, "TCP", cause));
    }
    await this.#listenDtls(fewestCovering(secure));
  }

  async #listenDtls(endpoints: readonly Endpoint[]): Promise<void> {
    const { dtls, streams } = this.#plan;
    if (dtls === undefined) return;
    const sockets = this.#dtls = new DtlsSockets(this.#respond, this.#count, dtls, streams);
    for (const endpoint of endpoints) {
      const opening = isUnspecified(endpoint.address)
        ? this.#listenOnEach(endpoint, (local, zone) => sockets.listen(local, zone))
        : sockets.listen(endpoint);
      await opening.catch((cause) => cannotListen(endpoint, "DTLS", cause));
    }
  }

  async #listenUdp(endpoint: Endpoint): Promise<Endpoint> {
    const opening = isUnspecified(endpoint.address)
      ? this.#listenWildcard(endpoint)
      : this.#datagrams.listen(endpoint).then(({ port }) => port);
    return {
      address: endpoint.address,
      port: await opening.catch((cause) => cannotListen(endpoint, "UDP", cause)),
    };
  }

  async #listenOnEach(wildcard: Endpoint, open: OpenSocket): Promise<number> {
    const { port, close } = await listenOnEachAddress(wildcard, open, this.#count);
    this.#wildcards.push(close);
    return port;
  }

  async #listenWildcard(endpoint: Endpoint): Promise<number> {
    const open: OpenSocket = (local, zone) => this.#datagrams.listen(local, zone);
    if (!this.#wildcardSupport) return await this.#listenOnEach(endpoint, open);
    const { listenOnWildcard, warn, failed } = this.#wildcardSupport;
    const port = await freePort(endpoint);
    try {
      this.#wildcards.push(listenOnWildcard({ ...endpoint, port }, this.#respond, this.#count, failed));
      return port;
    } catch (error) {
      if (systemCode(error) !== "unsupported") throw error;
      warn(`serving ${formatEndpoint(endpoint)} with a socket for each address: ${messageOf(error)}`);
      return await this.#listenOnEach(endpoint, open);
    }
  }
}

function socketsOf({ sites, tcp, tlsPort, dtls }: ServerPlan): string {
  return `${sites.map((site) => endpointsOf(site).map(formatEndpoint)).join(";")} ${tcp} ${tlsPort} ${!dtls}`;
}
