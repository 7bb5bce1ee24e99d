import { invalidInput } from "../base/errors.ts";
import { type Ipv4, type Ipv6, ipv6FromWords, ipv6ToWords } from "../ip/address.ts";
import { Endpoint } from "../ip/header.ts";
import { type Ipv6Prefix, type Prefix } from "../ip/prefix.ts";
import { isForwardableIpv4 } from "../ip/special_addresses.ts";
import { buildEamTable, type Eam, EamTable } from "../map/eam.ts";
import { EmbeddingPrefix } from "../map/rfc6052.ts";
import { findOverlap } from "../map/rule_table.ts";
import { formatSharedPrefix, type SharedPrefix, SuffixPrefix } from "../map/suffix.ts";
import { type TranslatorConfig, type Tuning, tuningOf } from "./config.ts";
import { DUMMY_IPV4, embedOwnAddress } from "./own_address.ts";
import type { SiitRules } from "./siit_mapper.ts";

/** What a user says about a SIIT translator, parsed. */
export interface SiitSettings extends Tuning {
  readonly prefix: Ipv6Prefix;
  readonly eams: readonly Eam[];
  /** Where a mapping came from, for errors. */
  eamOrigin(index: number): string;
  readonly strictWkp: boolean;
  readonly suffixes?: readonly SharedPrefix[];
  readonly ipv4Address: Ipv4 | undefined;
  readonly ipv6Address: Ipv6 | undefined;
  readonly icmpSources: readonly Prefix[];
}

/** Checks the settings, derives the translator's own addresses, and builds its tables. */
export function configureSiit(settings: SiitSettings): TranslatorConfig {
  const { prefix, strictWkp, icmpSources, suffixes } = settings;
  if (suffixes?.length) checkSuffixes(prefix, suffixes);
  const rules: SiitRules = {
    mode: "siit",
    prefix,
    strictWkp,
    suffixes,
    eams: buildEamTable(settings.eams, settings.eamOrigin),
  };
  const ipv4Address = settings.ipv4Address ?? ownIpv4(rules, settings.ipv6Address);
  const ipv6Address = settings.ipv6Address ?? ownIpv6(rules, ipv4Address);
  return { rules, ipv4Address, ipv6Address, icmpSources, ...tuningOf(settings) };
}

/** The routes that bring the translator its traffic. */
export function siitRoutes({ prefix, eams, suffixes = [] }: SiitSettings): Prefix[] {
  return [prefix, ...eams.map((eam) => eam.ipv4), ...suffixes.map((shared) => shared.prefix)];
}

function checkSuffixes(prefix: Ipv6Prefix, suffixes: readonly SharedPrefix[]): void {
  // It refuses a prefix that leaves no room.
  new SuffixPrefix(prefix);
  const overlap = findOverlap(suffixes, (shared) => shared.prefix);
  if (overlap) {
    throw invalidInput(
      `${overlap.map(formatSharedPrefix).join(" and ")} overlap`,
      "Give each address one ratio.",
    );
  }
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
  return embedOwnAddress(ipv4Address, rules.prefix, rules.strictWkp);
}
