// What a CE and a BR must agree on, as plain data.
import type { Ipv6 } from "../../ip/address.ts";
import type { Ipv6Prefix } from "../../ip/prefix.ts";
import { createRule, type MapRule, type RuleSpec } from "../../map/rule.ts";

export const SOFTWIRE_TYPES = ["map-t", "map-e", "lw4o6"] as const;
export type SoftwireType = typeof SOFTWIRE_TYPES[number];

export interface Translation {
  readonly type: "map-t";
  /** The Default Mapping Rule: the prefix under which the rest of IPv4 appears. */
  readonly dmr: Ipv6Prefix;
  readonly strictWkp: boolean;
}

export interface Encapsulation {
  readonly type: "map-e" | "lw4o6";
  readonly br: Ipv6;
  readonly encapsulationLimit: number | undefined;
}

/** How IPv4 crosses the IPv6 network. */
export type Carriage = Translation | Encapsulation;

/** lw4o6 has no offset unless it is given one (RFC 7596 section 5.1). */
export function createRuleOf(type: SoftwireType, spec: RuleSpec): MapRule {
  return createRule(type === "lw4o6" ? { ...spec, offset: spec.offset ?? 0 } : spec);
}
