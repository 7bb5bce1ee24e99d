import { type Ipv4, type Ipv6, ipv6FromWords, ipv6ToWords } from "../ip/address.ts";
import { Endpoint } from "../ip/header.ts";
import { type Ipv6Prefix, ipv6Prefix, type Prefix } from "../ip/prefix.ts";
import { isForwardableIpv4, isGlobalIpv4 } from "../ip/special_addresses.ts";
import { buildEamTable, type Eam, EamTable } from "../map/eam.ts";
import { EmbeddingPrefix } from "../map/rfc6052.ts";
import type { TranslatorConfig, Tuning } from "./config.ts";
import type { SiitRules } from "./siit_mapper.ts";

/** What a user says about a SIIT translator, parsed. */
export interface SiitSettings extends Tuning {
  readonly prefix: Ipv6Prefix;
  readonly eams: readonly Eam[];
  /** Where a mapping came from, for errors. */
  eamOrigin(index: number): string;
  readonly strictWkp: boolean;
  readonly ipv4Address: Ipv4 | undefined;
  readonly ipv6Address: Ipv6 | undefined;
  readonly icmpSources: readonly Prefix[];
}

/** 192.0.0.8, which RFC 7600 sets aside as the source of ICMP errors from a node with no IPv4 address. */
const DUMMY_IPV4: Ipv4 = 0xc0000008;
/** 64:ff9b:1::/96, in the local-use translation prefix (RFC 8215), which may embed any IPv4 address. */
const LOCAL_USE: Ipv6Prefix = ipv6Prefix(0x64ff9b0001n << 80n, 96);

/** Checks the settings, derives the translator's own addresses, and builds its tables. */
export function configureSiit(settings: SiitSettings): TranslatorConfig {
  const { prefix, strictWkp, icmpSources, ipv4Mtu, ipv6Mtu, lowestIpv6Mtu, udpZeroChecksum, icmpRate, tos } =
    settings;
  const rules: SiitRules = {
    mode: "siit",
    prefix,
    strictWkp,
    eams: buildEamTable(settings.eams, settings.eamOrigin),
  };
  const ipv4Address = settings.ipv4Address ?? ownIpv4(rules, settings.ipv6Address);
  const ipv6Address = settings.ipv6Address ?? ownIpv6(rules, ipv4Address);
  return {
    rules,
    ipv4Address,
    ipv6Address,
    icmpSources,
    ipv4Mtu,
    ipv6Mtu,
    lowestIpv6Mtu,
    udpZeroChecksum,
    icmpRate,
    tos,
  };
}

/** The routes that bring the translator its traffic. */
export function siitRoutes({ prefix, eams }: SiitSettings): Prefix[] {
  return [prefix, ...eams.map((eam) => eam.ipv4)];
}

function ownIpv4(rules: SiitRules, ipv6Address: Ipv6 | undefined): Ipv4 {
  if (ipv6Address === undefined) return DUMMY_IPV4;
  const own = new Endpoint();
  ipv6ToWords(ipv6Address, own.ipv6);
  const mapped = new EamTable(rules.eams).toIpv4(own)
    ? own.ipv4 >>> 0
    : new EmbeddingPrefix(rules.prefix).extract(ipv6Address);
  return mapped !== undefined && isForwardableIpv4(mapped) ? mapped : DUMMY_IPV4;
}

function ownIpv6(rules: SiitRules, ipv4Address: Ipv4): Ipv6 {
  const own = new Endpoint();
  own.ipv4 = ipv4Address | 0;
  if (new EamTable(rules.eams).toIpv6(own)) return ipv6FromWords(own.ipv6);
  const prefix = new EmbeddingPrefix(rules.prefix);
  const isBarred = prefix.isWellKnown && rules.strictWkp && !isGlobalIpv4(ipv4Address);
  return (isBarred ? new EmbeddingPrefix(LOCAL_USE) : prefix).embed(ipv4Address);
}
