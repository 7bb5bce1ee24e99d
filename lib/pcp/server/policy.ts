// What an operator decides about port mappings, as plain data.
import type { Ipv4 } from "../../ip/address.ts";
import type { Prefix } from "../../ip/prefix.ts";
import type { PortRange } from "../../map/port_set.ts";
import type { KeyPair } from "../../service/certificates.ts";

/** TCP and UDP ports that always lead to the same ports of one host (RFC 7753 section 5.2). */
export interface StaticRange {
  readonly host: Ipv4;
  readonly ports: PortRange;
}

export interface OwnAccounts {
  readonly keyPair: KeyPair;
  /** By name. */
  readonly passwords: ReadonlyMap<string, string>;
}

export interface RadiusServer {
  readonly host: string;
  readonly port: number;
  readonly secret: string;
}

/** RFC 7652. */
export interface AuthPolicy {
  readonly accounts: OwnAccounts | RadiusServer;
  /** In seconds. */
  readonly sessionLifetime: number;
  /** Sent as ID_INDICATOR. */
  readonly realm?: string;
}

export interface PcpPolicy {
  /** In seconds. */
  readonly minLifetime: number;
  readonly maxLifetime: number;
  /** A port set counts as its size, and a PEER mapping as one. */
  readonly maxPorts: number;
  readonly maxPortsPerHost: number;
  /** The hosts that may map for others. */
  readonly thirdParty: readonly Prefix[];
  /** The external ports to give out. Pinholes keep the host's own. */
  readonly ports: PortRange;
  readonly statics: readonly StaticRange[];
  /** With it, only authenticated users are served. */
  readonly auth?: AuthPolicy;
}

/** The lifetimes are those of RFC 6887 section 15. */
export const DEFAULT_POLICY: PcpPolicy = {
  minLifetime: 120,
  maxLifetime: 86400,
  maxPorts: 65536,
  maxPortsPerHost: 256,
  thirdParty: [],
  ports: [1024, 65535],
  statics: [],
};

/** The highest `maxPorts`. */
export const MOST_PORTS = 262144;
/** Of one mapping. */
export const MOST_FILTERS = 16;
