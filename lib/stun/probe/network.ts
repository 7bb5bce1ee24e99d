import type { Ipv4 } from "../../ip/address.ts";
import type { Address, Endpoint, Family } from "../../ip/endpoint.ts";
import type { Clock } from "../client/clock.ts";
import type { Dns } from "../client/dns.ts";
import type { Target } from "../client/transport.ts";
import type { Support } from "./report.ts";

export interface UdpSocket {
  readonly port: number;
  /** A failure to send counts as a lost packet. */
  send(bytes: Uint8Array, to: Endpoint): void;
  close(): void;
}

/** The outcome of one Binding request on a transport of its own. */
export type Trial =
  | { readonly outcome: "answered"; readonly mapped: Endpoint; readonly local: Endpoint }
  /** `refused` is an ICMP port unreachable or a TCP reset. */
  | { readonly outcome: "refused" | "failed"; readonly detail: string };

/** The routers next to this host. */
export interface Upstream {
  /** The first hops towards the server, null for one that is silent. */
  readonly routers: readonly (Ipv4 | null)[];
}

/** What this host's router said when asked. */
export interface GatewayAnswers {
  readonly address: Ipv4;
  readonly pcp: Support;
  readonly natPmp: Support;
  readonly upnp: Support;
  readonly externalAddress: Ipv4 | undefined;
}

/** All that the probe needs from the world, so that tests can give it a simulated one. */
export interface Network {
  readonly clock: Clock;
  readonly dns: Dns;
  /** Opens a socket on a random port. */
  openUdp(family: Family, receive: (bytes: Uint8Array, from: Endpoint) => void): Promise<UdpSocket>;
  /** Undefined if there is no route. `seenAs` is a hint for a system that can only list its addresses. */
  sourceAddressFor(endpoint: Endpoint, seenAs?: Address): Promise<Address | undefined>;
  tryBinding(target: Target, timeoutMs: number, signal: AbortSignal): Promise<Trial>;
  /** Undefined where the system does not tell. */
  lookUpstream(server: Endpoint, waitMs: number): Promise<Upstream | undefined>;
  /** Asks `router`, or else the default one. Undefined if traffic from `local` does not pass it. */
  askGateway(local: Ipv4, waitMs: number, router?: Ipv4): Promise<GatewayAnswers | undefined>;
}
