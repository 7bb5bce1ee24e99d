// What an operator decides about port translation, as plain data.
import { invalidInput } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import { formatIpv4, type Ipv4 } from "../../ip/address.ts";
import { type Endpoint, formatEndpoint, parseEndpoint } from "../../ip/endpoint.ts";
import { ICMP, TCP, UDP } from "../../ip/protocol.ts";
import type { PoolEntry } from "./pool.ts";

/** RFC 4787 section 5. */
export const FILTERINGS = [
  "endpoint-independent",
  "address-dependent",
  "address-and-port-dependent",
] as const;

/** In seconds. */
export interface Timeouts {
  readonly udpTimeout: number;
  readonly tcpEstablishedTimeout: number;
  readonly tcpTransitoryTimeout: number;
  readonly icmpTimeout: number;
}

/** An inside endpoint that always has this outside one, and that anyone may send to. */
export interface StaticBinding {
  readonly protocol: number;
  readonly inside: Endpoint;
  readonly outside: { readonly address: Ipv4; readonly port: number };
}

export interface NaptLimits extends Timeouts {
  readonly filtering: typeof FILTERINGS[number];
  readonly maxSessions: number;
  readonly maxSessionsPerHost: number;
  readonly logBindings: boolean;
}

export interface NaptPolicy extends NaptLimits {
  readonly pool: readonly PoolEntry[];
  readonly statics: readonly StaticBinding[];
  /** Inside addresses that agree in this many bits are one host. An IPv4 address counts as its last 32. */
  readonly hostPrefixLength: number;
  /** When no port is free, use one again toward a destination that it does not yet serve. */
  readonly sharePorts: boolean;
  /** Keep unsolicited SYNs, and refuse them through the mapper's `Outlet` later. */
  readonly holdSyns: boolean;
}

/** The timeouts are those of RFC 6146 section 4. */
export const DEFAULT_LIMITS: NaptLimits = {
  filtering: "endpoint-independent",
  udpTimeout: 300,
  tcpEstablishedTimeout: 7200,
  tcpTransitoryTimeout: 240,
  icmpTimeout: 60,
  maxSessions: 1_000_000,
  maxSessionsPerHost: 8192,
  logBindings: false,
};

/** In seconds. */
export const LONGEST_TIMEOUT = 30 * 86400;

/** Static bindings. */
export const MOST_PINNED = 65536;
/** Of each: bindings that PCP keeps, their filters, and their peers. */
export const MOST_MAPPED = 262144;

const PROTOCOLS = new Map([["tcp", TCP], ["udp", UDP], ["icmp", ICMP]]);

export function protocolName(protocol: number): string {
  return protocol === TCP ? "tcp" : protocol === UDP ? "udp" : "icmp";
}

/** Parses `PROTOCOL,INSIDE:PORT,OUTSIDE:PORT`. For ICMP the port is the echo identifier. */
export function parseStaticBinding(text: string, insideFamily: 4 | 6): StaticBinding {
  const example = `Write it as in tcp,${
    insideFamily === 6 ? "[2001:db8::10]" : "192.168.1.10"
  }:80,192.0.2.1:8080.`;
  const parts = text.split(",").map((part) => part.trim());
  const protocol = PROTOCOLS.get(parts[0].toLowerCase());
  if (parts.length !== 3) throw invalidInput(`${quote(text)} is not a protocol and two endpoints`, example);
  if (protocol === undefined) throw invalidInput(`${quote(parts[0])} is not tcp, udp or icmp`, example);
  const [inside, { address, port }] = [parseEndpoint(parts[1]), parseEndpoint(parts[2])];
  if ((typeof inside.address === "number") !== (insideFamily === 4)) {
    throw invalidInput(`the inside endpoint ${quote(parts[1])} is not IPv${insideFamily}`, example);
  }
  if (typeof address !== "number") {
    throw invalidInput(`the outside endpoint ${quote(parts[2])} is not IPv4`, example);
  }
  return { protocol, inside, outside: { address, port } };
}

export function formatStaticBinding({ protocol, inside, outside }: StaticBinding): string {
  return `${protocolName(protocol)},${formatEndpoint(inside)},${formatIpv4(outside.address)}:${outside.port}`;
}

/** Throws if two bindings share an endpoint. `origin` says where one came from. */
export function checkStaticBindings(
  statics: readonly StaticBinding[],
  origin: (index: number) => string,
): void {
  if (statics.length > MOST_PINNED) {
    throw invalidInput(`${origin(MOST_PINNED)}: there are over ${MOST_PINNED} static bindings`, "Use fewer.");
  }
  const owners = new Map<string, StaticBinding>();
  statics.forEach((binding, index) => {
    for (const side of ["inside", "outside"] as const) {
      const endpoint = `${side} endpoint ${protocolName(binding.protocol)} ${formatEndpoint(binding[side])}`;
      const other = owners.get(endpoint);
      if (other && formatStaticBinding(other) !== formatStaticBinding(binding)) {
        throw invalidInput(
          `${origin(index)}: the ${endpoint} is already bound by ${formatStaticBinding(other)}`,
          "Give each endpoint one binding.",
        );
      }
      owners.set(endpoint, binding);
    }
  });
}
