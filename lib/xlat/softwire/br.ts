import { invalidInput } from "../../base/errors.ts";
import type { Ipv4, Ipv6 } from "../../ip/address.ts";
import { aggregateIpv4, ipv6Prefix, type Prefix } from "../../ip/prefix.ts";
import type { MapRule } from "../../map/rule.ts";
import { type TranslatorConfig, type Tuning, tuningOf } from "../config.ts";
import { DUMMY_IPV4, embedOwnAddress } from "../own_address.ts";
import type { BuiltBindings } from "./binding_table.ts";
import type { Carriage } from "./domain.ts";
import { checkRules } from "./rule_subscribers.ts";

/** What a user says about a Border Relay, parsed. */
export interface BrSettings extends Tuning {
  readonly carriage: Carriage;
  readonly rules: readonly MapRule[];
  readonly bindings: BuiltBindings | undefined;
  readonly refusesHairpins?: boolean;
  readonly ipv4Address: Ipv4 | undefined;
  readonly ipv6Address: Ipv6 | undefined;
  readonly icmpSources: readonly Prefix[];
}

/** Checks the settings, and derives the relay's own addresses. */
export function configureBr(settings: BrSettings): TranslatorConfig {
  const { carriage, rules, bindings, icmpSources, ipv4Address = DUMMY_IPV4 } = settings;
  if (bindings !== undefined && (carriage.type !== "lw4o6" || rules.length > 0)) {
    throw invalidInput(
      `bindings cannot be used with ${rules.length > 0 ? "rules" : carriage.type}`,
      "Give rules alone, or --type lw4o6 with --bindings alone.",
    );
  }
  checkRules(rules);
  const ipv6Address = settings.ipv6Address ??
    (carriage.type === "map-t"
      ? embedOwnAddress(ipv4Address, carriage.dmr, carriage.strictWkp)
      : carriage.br);
  return {
    rules: {
      mode: "br",
      carriage,
      rules,
      bindings: bindings?.table,
      refusesHairpins: settings.refusesHairpins,
    },
    ipv4Address,
    ipv6Address,
    icmpSources,
    ...tuningOf(settings),
  };
}

/** The routes that bring the relay its traffic. */
export function brRoutes({ carriage, rules, bindings }: BrSettings): Prefix[] {
  return [
    carriage.type === "map-t" ? carriage.dmr : ipv6Prefix(carriage.br, 128),
    ...rules.map((rule) => rule.ipv4Prefix),
    ...aggregateIpv4(bindings?.addresses ?? []),
  ];
}
