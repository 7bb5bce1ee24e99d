// Parsers for the addresses a translator sends from, which must be ones that routers will forward.
import { invalidInput } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import { type Ipv4, type Ipv6, ipv6ToWords, parseIpv4, parseIpv6 } from "../ip/address.ts";
import { parsePrefix, type Prefix } from "../ip/prefix.ts";
import { isForwardableIpv4, isForwardableIpv6 } from "../ip/special_addresses.ts";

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
