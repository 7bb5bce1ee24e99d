// The addresses a translator sends from, which must be ones that routers will forward.
import { invalidInput } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import { type Ipv4, type Ipv6, ipv6ToWords, parseIpv4, parseIpv6 } from "../ip/address.ts";
import { type Ipv6Prefix, ipv6Prefix, parsePrefix, type Prefix } from "../ip/prefix.ts";
import { isForwardableIpv4, isForwardableIpv6, isGlobalIpv4 } from "../ip/special_addresses.ts";
import { EmbeddingPrefix } from "../map/rfc6052.ts";

export function parseOwnIpv4(text: string): Ipv4 {
  return checked(text, parseIpv4(text));
}

export function parseOwnIpv6(text: string): Ipv6 {
  return checked(text, parseIpv6(text));
}

export function parseIcmpSource(text: string): Prefix {
  const prefix = parsePrefix(text);
  checked(text, prefix.address);
  return prefix;
}

function checked<Address extends Ipv4 | Ipv6>(text: string, address: Address): Address {
  if (typeof address === "number" ? isForwardableIpv4(address) : isForwardableIpv6(ipv6ToWords(address))) {
    return address;
  }
  throw invalidInput(
    `${quote(text)} cannot be the source of a forwarded packet`,
    "Use a unicast address that is not unspecified, loopback or link-local.",
  );
}

/** 192.0.0.8, which RFC 7600 sets aside as the source of ICMP errors from a node with no IPv4 address. */
export const DUMMY_IPV4: Ipv4 = 0xc0000008;
/** 64:ff9b:1::/96, in the local-use translation prefix (RFC 8215), which may embed any IPv4 address. */
const LOCAL_USE: Ipv6Prefix = ipv6Prefix(0x64ff9b0001n << 80n, 96);

export function embedOwnAddress(address: Ipv4, prefix: Ipv6Prefix, strictWkp: boolean): Ipv6 {
  const embedding = new EmbeddingPrefix(prefix);
  const isBarred = embedding.isWellKnown && strictWkp && !isGlobalIpv4(address);
  return (isBarred ? new EmbeddingPrefix(LOCAL_USE) : embedding).embed(address);
}
