// What a CLAT reads in a router advertisement (RFC 4861 section 4.2).
import type { Ipv6 } from "../../ip/address.ts";
import { isLinkLocalIpv6 } from "../../ip/endpoint.ts";
import { IPV6_MINIMUM_MTU } from "../../ip/header.ts";
import { type Ipv6Prefix, ipv6Prefix } from "../../ip/prefix.ts";
import type { Icmpv6Arrival } from "../../os/link_sockets.ts";
import { readAddress } from "../../os/socket_calls.ts";
import { isUsablePrefix } from "./addresses.ts";

export const ROUTER_ADVERTISEMENT = 134;
export const ROUTER_SOLICITATION: Uint8Array = Uint8Array.of(133, 0, 0, 0, 0, 0, 0, 0);
export const ALL_ROUTERS: Ipv6 = (0xff02n << 112n) | 2n;

const [ROUTER_LIFETIME, FIXED_PART] = [6, 16];
const Option = { mtu: 5, dnsServers: 25, pref64: 38 } as const;
/** By Prefix Length Code (RFC 8781 section 4). */
const PREFIX_LENGTHS = [96, 64, 56, 48, 40, 32];

export interface Offer<Value> {
  readonly value: Value;
  /** Zero withdraws it. */
  readonly seconds: number;
}

export interface Advertisement {
  readonly router: Ipv6;
  readonly isDefaultRouter: boolean;
  readonly prefixes: readonly Offer<Ipv6Prefix>[];
  readonly dnsServers: readonly Offer<Ipv6>[];
  readonly mtu: number | undefined;
}

/** Undefined for one that RFC 4861 section 6.1.2 or RFC 6980 section 5 discards. A bad option is skipped. */
export function parseAdvertisement(arrival: Icmpv6Arrival): Advertisement | undefined {
  const { message, source, hopLimit, wasFragmented } = arrival;
  if (hopLimit !== 255 || !isLinkLocalIpv6(source) || wasFragmented) return undefined;
  if (message.length < FIXED_PART || message[0] !== ROUTER_ADVERTISEMENT || message[1] !== 0) {
    return undefined;
  }
  const view = new DataView(message.buffer, message.byteOffset, message.length);
  const prefixes: Offer<Ipv6Prefix>[] = [];
  const dnsServers: Offer<Ipv6>[] = [];
  let mtu: number | undefined;
  for (let at = FIXED_PART, length; at < message.length; at += length) {
    length = (message[at + 1] ?? 0) * 8;
    if (length === 0 || at + length > message.length) return undefined;
    const type = message[at];
    if (type === Option.pref64 && length === 16) {
      prefixes.push(...readPref64(view, at));
    } else if (type === Option.dnsServers && length % 16 === 8) {
      dnsServers.push(...readDnsServers(view, at, length));
    } else if (type === Option.mtu && view.getUint32(at + 4) >= IPV6_MINIMUM_MTU) {
      mtu = view.getUint32(at + 4);
    }
  }
  return {
    router: source,
    isDefaultRouter: view.getUint16(ROUTER_LIFETIME) !== 0,
    prefixes,
    dnsServers,
    mtu,
  };
}

/** RFC 8106 section 5.3.1: one address that cannot be a server's voids the option. */
function readDnsServers(view: DataView, at: number, length: number): Offer<Ipv6>[] {
  const offers = Array.from({ length: length >> 4 }, (_, index) => ({
    value: BigInt(readAddress(view, at + 8 + 16 * index, 6)),
    seconds: view.getUint32(at + 4),
  }));
  return offers.every(({ value }) => value >> 112n !== 0n && value >> 120n !== 0xffn) ? offers : [];
}

function readPref64(view: DataView, at: number): Offer<Ipv6Prefix>[] {
  // Thirteen bits of lifetime in units of 8 seconds, then three of length code.
  const field = view.getUint16(at + 2);
  const length = PREFIX_LENGTHS.at(field & 7);
  if (length === undefined) return [];
  const value = ipv6Prefix(
    (view.getBigUint64(at + 4) << 64n) | (BigInt(view.getUint32(at + 12)) << 32n),
    length,
  );
  return isUsablePrefix(value) ? [{ value, seconds: field & ~7 }] : [];
}
