import type { Ipv4, Ipv6 } from "../../ip/address.ts";
import { FRAGMENT_HEADER } from "../../ip/header.ts";
import { ipv4Prefix, type Ipv6Prefix, ipv6Prefix, type Prefix } from "../../ip/prefix.ts";
import { WELL_KNOWN_PREFIX } from "../../map/rfc6052.ts";
import { DEFAULT_TUNING, type TranslatorConfig, type Tuning } from "../config.ts";
import { HEADER_GROWTH } from "../core/icmp_tables.ts";
import { configureSiit } from "../siit.ts";
import type { SiitRules } from "../siit_mapper.ts";

/** What a user says about a CLAT. What is undefined is learnt or chosen. */
export interface ClatSettings extends Omit<Tuning, "ipv4Mtu" | "ipv6Mtu"> {
  readonly uplink: string | undefined;
  readonly prefix: Ipv6Prefix | undefined;
  readonly ipv4Address: Ipv4 | undefined;
  readonly ipv6Address: Ipv6 | undefined;
  readonly ipv4Mtu: number | undefined;
  readonly ipv6Mtu: number | undefined;
  readonly strictWkp: boolean;
  readonly icmpSources: readonly Prefix[];
}

/** The host's IPv4 address, the IPv6 address that stands for it, and the way to the NAT64. */
export interface Mapping {
  readonly prefix: Ipv6Prefix;
  readonly ipv4Address: Ipv4;
  readonly ipv6Address: Ipv6;
  readonly uplinkMtu: number | undefined;
}

/** In the host's own /64, the translator's ICMPv6 errors pass the network's source filters. */
const ERROR_SOURCE_IDENTIFIER = 0x464_c000_0008n;

/** SIIT with one explicit mapping (RFC 7757), or with none for a CLAT that waits. */
export function configureClat(settings: ClatSettings, mapping?: Mapping): TranslatorConfig {
  const ipv6Mtu = settings.ipv6Mtu ?? Math.min(mapping?.uplinkMtu ?? DEFAULT_TUNING.ipv6Mtu, 0xffff);
  const config = configureSiit({
    ...settings,
    prefix: mapping?.prefix ?? WELL_KNOWN_PREFIX,
    eams: mapping
      ? [{ ipv4: ipv4Prefix(mapping.ipv4Address, 32), ipv6: ipv6Prefix(mapping.ipv6Address, 128) }]
      : [],
    eamOrigin: () => "the CLAT's addresses",
    // The mapped addresses are the host's. The translator has others, for errors of its own.
    ipv4Address: undefined,
    ipv6Address: mapping && ipv6Prefix(mapping.ipv6Address, 64).address | ERROR_SOURCE_IDENTIFIER,
    ipv4Mtu: settings.ipv4Mtu ?? ipv6Mtu - HEADER_GROWTH,
    ipv6Mtu,
  });
  // A NAT64 fragments the reply to any large ping.
  return { ...config, rules: { ...config.rules as SiitRules, reassembles: true } };
}

/** The MTU of the IPv4 default route, which leaves room for a Fragment header. */
export function routeMtu({ ipv4Mtu, ipv6Mtu }: TranslatorConfig): number {
  return Math.min(ipv4Mtu, ipv6Mtu - HEADER_GROWTH - FRAGMENT_HEADER);
}
