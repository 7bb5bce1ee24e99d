// The options that a CE and a BR have in common.
import { invalidInput, locate } from "../../../lib/base/errors.ts";
import { formatIpv6 } from "../../../lib/ip/address.ts";
import { formatPrefix } from "../../../lib/ip/prefix.ts";
import type { MapRule, RuleSpec } from "../../../lib/map/rule.ts";
import { parseRuleSpec } from "../../../lib/map/rule_text.ts";
import { log } from "../../../lib/service/log.ts";
import { parseOwnIpv6 } from "../../../lib/xlat/own_address.ts";
import { type Carriage, createRuleOf, type SoftwireType } from "../../../lib/xlat/softwire/domain.ts";
import { translationPrefix } from "../../framework/address_types.ts";
import {
  flagName,
  optional,
  repeated,
  type Resolved,
  type Settings,
  toggle,
} from "../../framework/settings.ts";
import { integer, path, text } from "../../framework/value_types.ts";
import { readRuleFile } from "../../map_calc/rule_sources.ts";
import { FRAGMENT_TIMEOUT_SETTING } from "../common_settings.ts";
import type { Common } from "../mode.ts";

export const DOMAIN_SETTINGS = {
  // Its form and its defaults depend on the type, so it is read later.
  rule: repeated(
    text("RULE"),
    "IPV6PREFIX,IPV4PREFIX,EA-BITS then any of ,offset=N ,psid-length=N ,psid=N ,fmr ,legacy",
  ),
  rules: repeated(path("F"), "one rule a line, or CSV, TSV, JSON or TOML with named columns"),
  legacy: toggle("use the legacy interface identifier with every rule"),
  dmr: optional(translationPrefix, "map-t: the prefix under which the rest of IPv4 appears"),
  br: optional(
    { placeholder: "ADDR", parse: parseOwnIpv6, format: formatIpv6 },
    "map-e, lw4o6: the relay's address",
  ),
  encapLimit: optional(integer(0, 255), "map-e, lw4o6: send the tunnel encapsulation limit option"),
  fragmentTimeout: FRAGMENT_TIMEOUT_SETTING,
};

type Domain = Resolved<typeof DOMAIN_SETTINGS>;

export async function readRules({ values, origin }: Domain, type: SoftwireType): Promise<MapRule[]> {
  const create = (spec: RuleSpec): MapRule =>
    createRuleOf(type, { ...spec, legacy: spec.legacy || values.legacy });
  const sources = [
    values.rule.map((rule, index) => locate(`${origin("rule", index)}`, () => create(parseRuleSpec(rule)))),
  ];
  for (const file of values.rules) sources.push(await readRuleFile(file, create));
  return sources.flat();
}

export function readCarriage(own: Domain, common: Resolved<Common>, type: SoftwireType): Carriage {
  const { dmr, br, encapLimit } = own.values;
  refuse(own, type === "map-t" ? ["br", "encapLimit"] : ["dmr"], type);
  if (type === "map-t" && dmr !== undefined) return { type, dmr, strictWkp: !common.values.noStrictWkp };
  if (type !== "map-t" && br !== undefined) {
    warnOfUnused(common, ["udpZeroChecksum", "noStrictWkp"], type);
    return { type, br, encapsulationLimit: encapLimit };
  }
  const [flag, example] = type === "map-t" ? ["--dmr", "2001:db8:ffff::/64"] : ["--br", "2001:db8:ffff::1"];
  throw invalidInput(`${flag} is missing, and ${type} needs it`, `Add it, as in ${flag} ${example}.`);
}

/** Keys for the status. */
export function describeCarriage(carriage: Carriage): Record<string, string> {
  const { type } = carriage;
  return type === "map-t" ? { type, dmr: formatPrefix(carriage.dmr) } : { type, br: formatIpv6(carriage.br) };
}

/** Throws if one of these options, which belong to other types, has a value. */
export function refuse<S extends Settings>(
  { values, origin }: Resolved<S>,
  keys: (keyof S & string)[],
  type: string,
  remedy = "Remove it, or change --type.",
): void {
  for (const key of keys) {
    const isEmpty = values[key] === false || (Array.isArray(values[key]) && values[key].length === 0);
    if (origin(key) === undefined || isEmpty) continue;
    throw invalidInput(`${origin(key)}: ${type} has no ${flagName(key)}`, remedy);
  }
}

/** For options of every mode, which `--check` prints and so must stay acceptable. */
export function warnOfUnused<S extends Settings>(
  { origin }: Resolved<S>,
  keys: (keyof S & string)[],
  where: string,
): void {
  for (const key of keys) {
    if (origin(key) !== undefined) log.warn`--${flagName(key)} has no effect with ${where}`;
  }
}
