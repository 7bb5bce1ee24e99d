import type { Ipv4, Ipv6 } from "../../ip/address.ts";
import type { Ipv6Prefix } from "../../ip/prefix.ts";
import type { DhcpOption } from "../options.ts";
import type { Limits } from "./lease_table.ts";
import type { AddressPool, PrefixPool } from "./pools.ts";

/** In bytes, and far more than clients and relays send. */
export const LONGEST_REQUEST = 8192;
/** What a datagram has room for, beside all that a request can make the server add. */
export const LONGEST_OPTIONS = 48_000;

/** What a server gives, and to whom. */
export interface DhcpPolicy extends Limits {
  readonly prefixPools: readonly PrefixPool[];
  /** The shared and the whole-address pools, each in order of use. */
  readonly addressPools: readonly AddressPool[];
  readonly leaseSeconds: number;
  readonly rapidCommit: boolean;
  readonly preference: number;
  /** DHCPv6 options for every client that asks for them. */
  readonly options: readonly DhcpOption[];
  /** By delegated prefix, as text: options that replace those of the same code. */
  readonly optionsByPrefix: ReadonlyMap<string, readonly DhcpOption[]>;
  /** What a DHCPv4-response carries beside DHCPv4 (RFC 8539 section 4.1). */
  readonly brs: readonly Ipv6[];
  readonly bindPrefix: Ipv6Prefix | undefined;
  /** The DHCPv4 server identifier. */
  readonly serverId: Ipv4;
}

/** Where a message came from, as far as the relays say. */
export interface Origin {
  /** The interface that it arrived on. */
  readonly link: string;
  /** The client's own address. */
  readonly address: Ipv6;
  /** Undefined without a relay, and 0 if no relay names the client's link. */
  readonly relayLink: Ipv6 | undefined;
  readonly site: string;
}

/** RFC 8415 section 21.4 recommends these shares of the lifetime for T1 and T2. They suit DHCPv4 too. */
export function renewalTimes(leaseSeconds: number): { t1: number; t2: number } {
  return { t1: Math.floor(leaseSeconds * 0.5), t2: Math.floor(leaseSeconds * 0.8) };
}
