// What a server's options offer a CE.
import type { Ipv6 } from "../../ip/address.ts";
import { type DhcpOption, Fault } from "../options.ts";
import {
  type Container,
  CONTAINER_CODES,
  nameOption,
  parseContainer,
  SOFTWIRE_TYPES,
} from "../s46_container.ts";
import { canBeServer, whyUnusable } from "../usable.ts";
import { optionIfValid } from "../wire/codec.ts";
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
