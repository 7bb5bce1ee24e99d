import { type Address, type Endpoint, familyOf } from "../../ip/endpoint.ts";
import { contains, ipv4Prefix, ipv6Prefix, parsePrefix } from "../../ip/prefix.ts";
import { isSafeReferral } from "../referral.ts";

function within(...texts: readonly string[]): (address: Address) => boolean {
  const prefixes = texts.map(parsePrefix);
  return (address) => {
    const host = typeof address === "number" ? ipv4Prefix(address, 32) : ipv6Prefix(address, 128);
    return prefixes.some((prefix) => contains(prefix, host));
  };
}

/** RFC 1918, RFC 4193 and link-local addresses. */
export const isPrivate = within(
  "10.0.0.0/8",
  "172.16.0.0/12",
  "192.168.0.0/16",
  "169.254.0.0/16",
  "fc00::/7",
  "fe80::/10",
);

/** RFC 6598: for the inside of a carrier-grade NAT. */
export const isSharedSpace = within("100.64.0.0/10");

/** RFC 7335: the ends of a DS-Lite tunnel, or a 464XLAT host. */
export const isServiceContinuity = within("192.0.0.0/29");

export function isInternal(address: Address): boolean {
  return isPrivate(address) || isSharedSpace(address) || isServiceContinuity(address);
}

/** A server must not be able to aim the tests at this host or its network by the addresses that it names. */
export function maySendTo(named: Endpoint, server: Endpoint): boolean {
  const isNearer = isInternal(named.address) && !isInternal(server.address);
  return !isNearer && familyOf(named.address) === familyOf(server.address) &&
    isSafeReferral(named, server.address);
}
