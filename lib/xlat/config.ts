import type { Ipv4, Ipv6 } from "../ip/address.ts";
import type { Prefix } from "../ip/prefix.ts";
import type { Mapper } from "./mapper.ts";
import type { Napt } from "./napt/table.ts";
import { CpeMapper, type CpeRules } from "./nat44/cpe.ts";
import { Nat44Mapper, type Nat44Rules } from "./nat44/mapper.ts";
import { Nat64Mapper, type Nat64Rules } from "./nat64/mapper.ts";
import type { SharedState } from "./shared_state.ts";
import { SiitMapper, type SiitRules } from "./siit_mapper.ts";
import { type BrRules, createBrMapper } from "./softwire/br_mappers.ts";
import { type CeRules, createCeMapper } from "./softwire/ce_mappers.ts";
import { SuffixMapper } from "./suffix_mapper.ts";
import { TaygaMapper, type TaygaRules } from "./tayga/mapper.ts";

export type UdpZeroChecksum = "compute" | "drop" | "forward";

/** The settings of the RFC 7915 core that every mode has a default for. */
export interface Tuning {
  /** The MTUs of the next hops. */
  readonly ipv4Mtu: number;
  readonly ipv6Mtu: number;
  /** IPv4 packets without DF are fragmented to fit this (section 4.1). */
  readonly lowestIpv6Mtu: number;
  readonly udpZeroChecksum: UdpZeroChecksum;
  /** The translator's own ICMP errors a second, from 0 to Infinity (sections 4.4 and 5.4). */
  readonly icmpRate: number;
  /** Replaces the TOS or traffic class of every translated packet (sections 4.1 and 5.1). */
  readonly tos: number | undefined;
  /** In modes that reassemble: the seconds a datagram may take to come (RFC 6146 section 3.4). */
  readonly fragmentTimeout?: number;
}

export const DEFAULT_TUNING: Tuning = {
  ipv4Mtu: 1500,
  ipv6Mtu: 1500,
  lowestIpv6Mtu: 1280,
  udpZeroChecksum: "compute",
  icmpRate: 1000,
  tos: undefined,
};

/** The core's settings alone, out of an object that has more. */
export function tuningOf(
  { ipv4Mtu, ipv6Mtu, lowestIpv6Mtu, udpZeroChecksum, icmpRate, tos, fragmentTimeout }: Tuning,
): Tuning {
  return { ipv4Mtu, ipv6Mtu, lowestIpv6Mtu, udpZeroChecksum, icmpRate, tos, fragmentTimeout };
}

/** The rules of one mode. */
export type Rules = SiitRules | Nat64Rules | TaygaRules | BrRules | CeRules | Nat44Rules | CpeRules;

export function naptOf(rules: Rules): Napt | undefined {
  return rules.mode === "nat64" ? rules.napt : "share" in rules ? rules.share.napt : undefined;
}

/** Everything a translator needs, as plain data that can be posted to a worker. */
export interface TranslatorConfig extends Tuning {
  readonly rules: Rules;
  readonly ipv4Address: Ipv4;
  readonly ipv6Address: Ipv6;
  /** RFC 6791 pools. A family without one uses the translator's own address. */
  readonly icmpSources: readonly Prefix[];
}

export function createMapper(rules: Rules, shared: SharedState, counts: Float64Array): Mapper {
  switch (rules.mode) {
    case "siit":
      return rules.suffixes?.length ? new SuffixMapper(rules, rules.suffixes) : new SiitMapper(rules);
    case "nat64":
      return new Nat64Mapper(rules, shared, counts);
    case "br":
      return createBrMapper(rules);
    case "ce":
      return createCeMapper(rules, shared, counts);
    case "nat44":
      return new Nat44Mapper(rules);
    case "cpe":
      return new CpeMapper(rules, shared, counts);
    case "tayga":
      return new TaygaMapper(rules);
  }
}
