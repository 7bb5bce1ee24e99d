// What a server's options offer a CE.
import { NatkitError } from "../../base/errors.ts";
import { formatIpv6, type Ipv6, ipv6ToWords } from "../../ip/address.ts";
import { isUnicast } from "../../ip/endpoint.ts";
import { formatPrefix } from "../../ip/prefix.ts";
import { isForwardableIpv6 } from "../../ip/special_addresses.ts";
import { parseTranslationPrefix } from "../../map/rfc6052.ts";
import { type DhcpOption, Fault } from "../options.ts";
import {
  type Container,
  CONTAINER_CODES,
  nameOption,
  parseContainer,
  SOFTWIRE_TYPES,
} from "../s46_container.ts";
import { optionIfValid } from "../wire/codec.ts";
import { SERVER_GROUPS } from "../wire/v6_message.ts";
import { DHCP4O6_SERVERS, DNS_SERVERS, S46_PRIORITY } from "../wire/v6_options.ts";

/** Each gets a copy of every DHCPv4-query, so a long list would make the client an amplifier. */
const MOST_4O6_SERVERS = 4;

export interface Offer {
  readonly containers: readonly Container[];
  /** Why each of the other containers is ignored. */
  readonly invalid: readonly string[];
  /** Where to send DHCPv4-queries: empty for the multicast address, and undefined for nowhere. */
  readonly dhcp4o6Servers: readonly Ipv6[] | undefined;
  /** The codes of RFC 8026. */
  readonly priority: readonly number[];
  readonly dnsServers: readonly Ipv6[];
}

export function readOffer(options: readonly DhcpOption[]): Offer {
  const containers: Container[] = [];
  const invalid: string[] = [];
  for (const { code, body } of options) {
    const type = SOFTWIRE_TYPES.find((type) => CONTAINER_CODES[type] === code);
    if (type === undefined) continue;
    const container = parseContainer(type, body);
    const fault = container instanceof Fault ? container.detail : whyUnusable(container);
    if (fault !== undefined) invalid.push(`${nameOption(code)}: ${fault}`);
    else if (!(container instanceof Fault)) containers.push(container);
  }
  const servers = optionIfValid(options, DHCP4O6_SERVERS);
  return {
    containers,
    invalid,
    dhcp4o6Servers: servers && [...new Set(servers)].filter(canBeServer).slice(0, MOST_4O6_SERVERS),
    priority: optionIfValid(options, S46_PRIORITY) ?? [],
    dnsServers: optionIfValid(options, DNS_SERVERS) ?? [],
  };
}

/** RFC 7341 section 7.2 allows multicast too. */
const canBeServer = (address: Ipv6): boolean => isUnicast(address) || SERVER_GROUPS.includes(address);

export const canBeRelay = (address: Ipv6): boolean => isForwardableIpv6(ipv6ToWords(address));

/** For a container that is well formed, but names what no packet can be sent to. */
function whyUnusable({ brs, dmr }: Container): string | undefined {
  const stray = brs.find((address) => !canBeRelay(address));
  if (stray !== undefined) return `${formatIpv6(stray)} cannot be a BR's address`;
  try {
    if (dmr) parseTranslationPrefix(formatPrefix(dmr));
  } catch (error) {
    if (!(error instanceof NatkitError)) throw error;
    return error.message;
  }
}
