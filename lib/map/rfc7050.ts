import type { Ipv6 } from "../ip/address.ts";
import { formatPrefix, type Ipv6Prefix, ipv6Prefix } from "../ip/prefix.ts";
import { EMBEDDING_LENGTHS, EmbeddingPrefix } from "./rfc6052.ts";

/** 192.0.0.170 and 192.0.0.171, the only addresses of ipv4only.arpa. */
const WELL_KNOWN_ADDRESSES = [0xc00000aa, 0xc00000ab];

/** The NAT64 prefixes that the AAAA records of ipv4only.arpa reveal (RFC 7050 section 3). */
export function nat64PrefixesIn(addresses: readonly Ipv6[]): Ipv6Prefix[] {
  // Rebuilding the whole address tells the embedded value from a prefix that happens to contain it.
  const prefixes = addresses.filter((address) => address >> 32n !== 0xffffn).flatMap((address) =>
    EMBEDDING_LENGTHS.map((length) => ipv6Prefix(address, length))
      .findLast((prefix) =>
        WELL_KNOWN_ADDRESSES.some((known) => new EmbeddingPrefix(prefix).embed(known) === address)
      ) ?? []
  );
  return [...new Map(prefixes.map((prefix) => [formatPrefix(prefix), prefix])).values()];
}
