// The addresses that a CLAT takes, and the prefixes that it believes.
import { type Ipv4, type Ipv6, ipv6ToWords } from "../../ip/address.ts";
import { fold, sumWord } from "../../ip/checksum.ts";
import type { Ipv6Prefix } from "../../ip/prefix.ts";
import { isForwardableIpv6 } from "../../ip/special_addresses.ts";

/** 192.0.0.0/29 (RFC 7335). The first two come last, since DS-Lite expects them (RFC 6333 section 5.7). */
export const SERVICE_ADDRESSES: readonly Ipv4[] = [4, 5, 6, 3, 2, 1].map((host) => 0xc0000000 + host);

/** A subnet needs 16 bits for the checksum, and some to choose at random. */
export const LONGEST_SUBNET = 104;

/** Whether a prefix from the network is unicast, and has the zero octet of RFC 6052 section 2.2. */
export function isUsablePrefix({ address }: Ipv6Prefix): boolean {
  return address >> 112n !== 0n && (address & (0xffn << 56n)) === 0n &&
    isForwardableIpv6(ipv6ToWords(address));
}

function sumIpv6(address: Ipv6): number {
  return fold(ipv6ToWords(address).reduce((sum, word) => sum + sumWord(word), 0));
}

/**
 * An address in `subnet` that, with the NAT64 prefix, sums to what `ipv4` does, so that translation leaves
 * transport checksums as they are (RFC 6052 section 4.1). `random` is 64 bits.
 */
export function neutralAddress(subnet: Ipv6Prefix, prefix: Ipv6Prefix, ipv4: Ipv4, random: bigint): Ipv6 {
  // Starting with the bits 01 keeps clear of the reserved identifiers (RFC 5453).
  const identifier = (1n << 62n) | (BigInt.asUintN(62, random) & ~0xffffn);
  const base = subnet.address | BigInt.asUintN(128 - subnet.length, identifier);
  return base | BigInt(fold(sumWord(ipv4) + (fold(sumIpv6(base) + sumIpv6(prefix.address)) ^ 0xffff)));
}
