// What the wire format allows and no CE can use. The client ignores it, and the server refuses to send it.
import { NatkitError } from "../base/errors.ts";
import { formatIpv6, type Ipv6, ipv6ToWords } from "../ip/address.ts";
import { isUnicast } from "../ip/endpoint.ts";
import { formatPrefix } from "../ip/prefix.ts";
import { isForwardableIpv6 } from "../ip/special_addresses.ts";
import { parseTranslationPrefix } from "../map/rfc6052.ts";
import type { Container } from "./s46_container.ts";
import { SERVER_GROUPS } from "./wire/v6_message.ts";

/** RFC 7341 section 7.2 allows multicast too. */
export const canBeServer = (address: Ipv6): boolean => isUnicast(address) || SERVER_GROUPS.includes(address);

export const canBeRelay = (address: Ipv6): boolean => isForwardableIpv6(ipv6ToWords(address));

/** For a container that is well formed, but names what no packet can be sent to. */
export function whyUnusable({ brs, dmr }: Pick<Container, "brs" | "dmr">): string | undefined {
  const stray = brs.find((address) => !canBeRelay(address));
  if (stray !== undefined) return `${formatIpv6(stray)} cannot be a BR's address`;
  try {
    if (dmr) parseTranslationPrefix(formatPrefix(dmr));
  } catch (error) {
    if (!(error instanceof NatkitError)) throw error;
    return error.message;
  }
}
