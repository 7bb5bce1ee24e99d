// Which peers a client may reach. By default a relay must not be a way into the network it stands in.
import { type AddressRange, inRanges, parseAddressRange } from "../../ip/address_range.ts";
import type { Address } from "../../ip/endpoint.ts";
import type { RelayPorts } from "./relay_ports.ts";

export interface PeerRules {
  /** Beats `denied` and the defaults. */
  readonly allowed: readonly AddressRange[];
  readonly denied: readonly AddressRange[];
  /** Beats even `allowed`. */
  readonly forbidden: readonly AddressRange[];
  /** Every address of this host. */
  readonly hostAddresses: readonly Address[];
}

/** Every port of an address, only this server's live relays on it, or nothing. */
export type Reach = "any" | "relays" | "none";

const ranges = (...texts: string[]): readonly AddressRange[] => texts.map(parseAddressRange);

export const LOOPBACK_RANGES = ranges("127.0.0.0/8", "::1");
export const MULTICAST_RANGES = ranges("224.0.0.0/4", "ff00::/8");

/** Linux delivers these to the host itself. */
const UNSPECIFIED = ranges("0.0.0.0", "::");

const DENIED_BY_DEFAULT = [
  ...LOOPBACK_RANGES,
  ...MULTICAST_RANGES,
  ...ranges("0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "169.254.0.0/16", "172.16.0.0/12", "192.0.0.0/24"),
  ...ranges("192.88.99.0/24", "192.168.0.0/16", "240.0.0.0/4", "fc00::/7", "fe80::/10", "fec0::/10"),
  // IPv4-compatible, IPv4-mapped, IPv4-translated, and NAT64 for local use, whatever they embed.
  ...ranges("::/96", "::ffff:0:0/96", "::ffff:0:0:0/96", "64:ff9b:1::/48"),
  // RFC 8656 section 21.4.
  ...ranges("2001::/32", "2002::/16"),
];

/** Teredo and 6to4, from which RFC 8656 section 21.4 forbids taking requests. */
export function isTunnelled(address: Address): boolean {
  return typeof address === "bigint" && (address >> 96n === 0x20010000n || address >> 112n === 0x2002n);
}

/** The IPv4 addresses that an IPv6 address stands for or is tunnelled to. */
function embeddedIn(address: Address): number[] {
  if (typeof address === "number" || address <= 1n) return [];
  const word = (shift: bigint): number => Number((address >> shift) & 0xffffffffn);
  if (address >> 112n === 0x2002n) return [word(80n)];
  if (address >> 96n === 0x20010000n) return [word(64n), ~word(0n) >>> 0];
  const head = address >> 32n;
  return head === 0n || head === 0xffffn || head === 0xffff0000n || head === 0x64ff9bn << 64n
    ? [word(0n)]
    : [];
}

export function reachOf(address: Address, rules: PeerRules, ports: RelayPorts): Reach {
  // Allowing all of IPv6 must not open up the IPv4 networks that stay denied.
  if (embeddedIn(address).some((ipv4) => reachOf(ipv4, rules, ports) !== "any")) return "none";
  if (inRanges(UNSPECIFIED, address)) return "none";
  const isForbidden = inRanges(rules.forbidden, address);
  if (!isForbidden && inRanges(rules.allowed, address)) return "any";
  if (ports.isHome(address)) return "relays";
  const isDenied = isForbidden || inRanges(rules.denied, address) || inRanges(DENIED_BY_DEFAULT, address) ||
    rules.hostAddresses.includes(address);
  return isDenied ? "none" : "any";
}
