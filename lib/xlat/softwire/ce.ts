import { invalidInput } from "../../base/errors.ts";
import { type Ipv4, type Ipv6, ipv6FromWords } from "../../ip/address.ts";
import { ipv4Prefix, type Ipv6Prefix, ipv6Prefix, type Prefix } from "../../ip/prefix.ts";
import { findOwnSubscriber } from "../../map/own_subscriber.ts";
import { portRanges } from "../../map/port_set.ts";
import { type MapRule, subscriberIpv4Length } from "../../map/rule.ts";
import type { Subscriber } from "../../map/subscriber.ts";
import { type TranslatorConfig, type Tuning, tuningOf } from "../config.ts";
import { HEADER_GROWTH } from "../core/icmp_tables.ts";
import { tunnelOverhead } from "../core/tunnel.ts";
import { DUMMY_IPV4 } from "../own_address.ts";
import type { CeRules } from "./ce_mappers.ts";
import type { Carriage } from "./domain.ts";
import { checkRules } from "./rule_subscribers.ts";
import { configureShare, type ShareSettings } from "./share_settings.ts";

/** What a provider tells a CE, by DHCPv6 or on paper. */
export interface Provisioning {
  readonly carriage: Carriage;
  readonly rules: readonly MapRule[];
  /** The end-user prefix. */
  readonly delegated: Ipv6Prefix;
}

export interface CeSettings extends Provisioning, ShareSettings, Tuning {
  readonly ipv4Address: Ipv4 | undefined;
  readonly ipv6Address: Ipv6 | undefined;
  readonly icmpSources: readonly Prefix[];
}

export interface CeConfig extends TranslatorConfig {
  readonly rules: CeRules;
}

export interface Ce {
  readonly config: CeConfig;
  readonly subscriber: Subscriber;
  /** The IPv6 addresses that stand for its IPv4 ones. */
  readonly route: Ipv6Prefix;
  /** The largest IPv4 packet that crosses the domain whole. */
  readonly mtu: number;
}

/** 192.0.0.2, which RFC 6333 section 5.7 gives the customer's end of a softwire. It never leaves the router. */
export const ROUTER_IPV4: Ipv4 = 0xc0000002;

/** Checks the settings, and derives the CE's addresses and ports (RFC 7597 section 5.2). */
export function configureCe(settings: CeSettings): Ce {
  const { carriage, rules, icmpSources, ipv4Address = DUMMY_IPV4 } = settings;
  checkRules(rules);
  const mesh = rules.filter((rule) => rule.fmr);
  if (carriage.type === "lw4o6" && mesh.length > 0) {
    throw invalidInput("lw4o6 has no mesh, so no rule can be fmr", "Remove fmr, or use --type map-e.");
  }
  const subscriber = findOwnSubscriber(rules, settings.delegated);
  const { mapper, ipv4, psid } = subscriber;
  const { rule } = mapper;
  const address = ipv6FromWords(subscriber.ceAddress);
  const prefix = ipv4Prefix(ipv4, subscriberIpv4Length(rule));
  const isTranslated = carriage.type === "map-t";
  const mtu = settings.ipv6Mtu - (isTranslated ? HEADER_GROWTH : tunnelOverhead(carriage.encapsulationLimit));
  const ranges = rule.psidLength > 0 ? portRanges(rule, psid) : undefined;
  const share = configureShare(settings, { prefix, ranges, routerAddress: ROUTER_IPV4, mtu });
  return {
    config: {
      rules: { mode: "ce", carriage, rule, address, mesh, share },
      ipv4Address,
      ipv6Address: settings.ipv6Address ?? address,
      icmpSources,
      ...tuningOf(settings),
    },
    subscriber,
    route: ipv6Prefix(address, isTranslated && prefix.length < 32 ? mapper.hostBitsStart : 128),
    mtu,
  };
}
