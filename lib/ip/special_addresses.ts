import { type Ipv4Prefix, parseIpv4Prefix, wordMask } from "./prefix.ts";

/**
 * RFC 6052 section 3.1 calls non-global what RFC 1918 and RFC 5735 section 3 list. Shared address space
 * (RFC 6598) came later and is no more global.
 */
export const NON_GLOBAL_PREFIXES: readonly Ipv4Prefix[] = [
  "0.0.0.0/8",
  "10.0.0.0/8",
  "100.64.0.0/10",
  "127.0.0.0/8",
  "169.254.0.0/16",
  "172.16.0.0/12",
  "192.0.0.0/24",
  "192.0.2.0/24",
  "192.88.99.0/24",
  "192.168.0.0/16",
  "198.18.0.0/15",
  "198.51.100.0/24",
  "203.0.113.0/24",
  "224.0.0.0/3",
].map(parseIpv4Prefix);
const NON_GLOBAL = Int32Array.from(
  NON_GLOBAL_PREFIXES.flatMap(({ address, length }) => [address, wordMask(length)]),
);

/** The two anycast addresses in 192.0.0.0/24 that are globally reachable (RFC 7723, RFC 8155). */
const PCP_ANYCAST = 0xc0000009 | 0;
const TURN_ANYCAST = 0xc000000a | 0;

export function isGlobalIpv4(address: number): boolean {
  for (let at = 0; at < NON_GLOBAL.length; at += 2) {
    if ((address & NON_GLOBAL[at + 1]) === NON_GLOBAL[at]) {
      return (address | 0) === PCP_ANYCAST || (address | 0) === TURN_ANYCAST;
    }
  }
  return true;
}

/**
 * Whether a router may forward from or to this address: not network 0, loopback, link-local, multicast or
 * broadcast (RFC 1812 section 5.3.7, RFC 3927 section 7). Linux routes 240.0.0.0/4, so that passes.
 */
export function isForwardableIpv4(address: number): boolean {
  const first = address >>> 24;
  return first !== 0 && first !== 127 && first >>> 4 !== 14 && address >>> 16 !== 0xa9fe &&
    (address | 0) !== -1;
}

/** The same for IPv6: not unspecified, loopback, link-local or multicast (RFC 4291 section 2.5). */
export function isForwardableIpv6(words: Int32Array): boolean {
  if (words[0] >>> 24 === 0xff || words[0] >>> 22 === 0x3fa) return false;
  return (words[0] | words[1] | words[2] | (words[3] & ~1)) !== 0;
}
