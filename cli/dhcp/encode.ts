import { invalidInput, locate } from "../../lib/base/errors.ts";
import { encodeOption } from "../../lib/dhcp/options.ts";
import {
  encodePortParams,
  encodeV4PortParamsOption,
  OPTION_V4_PORTPARAMS,
} from "../../lib/dhcp/port_params.ts";
import {
  checkSendable,
  CONTAINER_CODES,
  encodeContainer,
  SOFTWIRE_TYPES,
  type SoftwireType,
} from "../../lib/dhcp/s46_container.ts";
import { formatPrefix, type Ipv6Prefix, parseIpv6Prefix } from "../../lib/ip/prefix.ts";
import { HIGHEST_OFFSET, PORT_BITS, PORTS } from "../../lib/map/port_set.ts";
import { checkPortSet, type RuleSpec } from "../../lib/map/rule.ts";
import { formatRuleSpec, parseRuleSpec } from "../../lib/map/rule_text.ts";
import { ipv6Address } from "../framework/address_types.ts";
import { addCommand, type Parser } from "../framework/command.ts";
import { printJson, printLine } from "../framework/output.ts";
import { flagName, optional, repeated, required, toggle, type Values } from "../framework/settings.ts";
import { choice, integer, path } from "../framework/value_types.ts";
import { chosenFormat } from "../map_calc/formats.ts";
import { readRuleFile } from "../map_calc/rule_sources.ts";
import { dnsmasqLine, type EncodedOption, keaOptionData } from "./server_formats.ts";

export const CONTAINER_SETTINGS = {
  rule: repeated(
    { placeholder: "RULE", parse: parseRuleSpec, format: formatRuleSpec },
    "a rule as map-calc takes it; for lw4o6, one with a /32 and 0 EA bits",
  ),
  rules: repeated(path(), "a rule file as map-calc takes it"),
  br: repeated(ipv6Address, "a border relay, for map-e and lw4o6"),
  dmr: optional<Ipv6Prefix>(
    { placeholder: "P", parse: parseIpv6Prefix, format: formatPrefix },
    "the DMR prefix, for map-t",
  ),
};

const SETTINGS = {
  type: required(
    choice(...SOFTWIRE_TYPES, "port-params"),
    "map-t",
    "a DHCPv6 container, or port-params for DHCPv4 option 159",
  ),
  ...CONTAINER_SETTINGS,
  psid: optional(integer(0, PORTS - 1), "the PSID, for port-params"),
  psidLength: optional(integer(0, PORT_BITS), "its length in bits"),
  offset: optional(integer(0, HIGHEST_OFFSET), "its offset (default: 0)"),
  format: optional(choice("hex", "kea", "dnsmasq", "json"), "hex (the default), or a server's configuration"),
  json: toggle("print the code, the whole option and its body as JSON"),
};

type Given = Values<typeof SETTINGS>;

export function registerEncode(parent: Parser): void {
  addCommand(parent, {
    name: "encode",
    summary: "write a softwire option, as bytes or for a DHCP server",
    settings: SETTINGS,
    examples: [
      "natkit dhcp encode --type map-t --rule 2001:db8::/40,192.0.2.0/24,16 --dmr 2001:db8:ffff::/64",
      "natkit dhcp encode --type map-e --rule 2001:db8::/40,192.0.2.0/24,16,fmr --br 2001:db8:ffff::1 --format kea",
      "natkit dhcp encode --type lw4o6 --rule 2001:db8:12:3400::/56,192.0.2.18/32,0,psid-length=6,psid=13 --br 2001:db8:ffff::1",
      "natkit dhcp encode --type port-params --psid 13 --psid-length 6 --format dnsmasq",
    ],
    async run({ values }) {
      const format = chosenFormat(values);
      const option = values.type === "port-params"
        ? encodePorts(values)
        : await encodeDomain(values.type, values);
      const { code, whole, body } = option;
      if (format === "json") printJson({ code, hex: whole.toHex(), body: body.toHex() });
      else if (format === "kea") printLine(keaOptionData(option));
      else printLine(format === "dnsmasq" ? dnsmasqLine(option) : whole.toHex());
    },
  });
}

const FLAGS: Readonly<Record<Given["type"], { needed: keyof Given; allowed: readonly (keyof Given)[] }>> = {
  "map-e": { needed: "br", allowed: ["rule", "rules"] },
  "map-t": { needed: "dmr", allowed: ["rule", "rules"] },
  "lw4o6": { needed: "br", allowed: ["rule", "rules"] },
  "port-params": { needed: "psidLength", allowed: ["psid", "offset"] },
};

function checkFlags(values: Given): void {
  const { needed, allowed } = FLAGS[values.type];
  const isGiven = (key: keyof Given): boolean => [values[key] ?? []].flat().length > 0;
  const flags = (keys: readonly string[]): string => keys.map((key) => `--${flagName(key)}`).join(", ");
  const remedy = `--type ${values.type} needs ${flags([needed])} and also takes ${flags(allowed)}.`;
  const stray = Object.values(FLAGS).flatMap((other) => [other.needed, ...other.allowed])
    .find((key) => isGiven(key) && key !== needed && !allowed.includes(key));
  if (stray) throw invalidInput(`${flags([stray])} has no place in ${values.type}`, remedy);
  if (!isGiven(needed)) throw invalidInput(`${flags([needed])} is missing`, remedy);
}

/** `check` throws for a rule that cannot be sent. The error then says where it was written. */
export async function readSendableRules(
  values: Values<typeof CONTAINER_SETTINGS>,
  check: (spec: RuleSpec) => unknown,
): Promise<RuleSpec[]> {
  const checked = (spec: RuleSpec): RuleSpec => {
    check(spec);
    return spec;
  };
  let rules = locate("--rule", () => values.rule.map(checked));
  for (const file of values.rules) rules = rules.concat(await readRuleFile(file, checked));
  return rules;
}

async function encodeDomain(type: SoftwireType, values: Given): Promise<EncodedOption> {
  checkFlags(values);
  const rules = await readSendableRules(values, (spec) => checkSendable(type, spec));
  const code = CONTAINER_CODES[type];
  const body = encodeContainer({ type, rules, brs: values.br, dmr: values.dmr });
  return { code, body, whole: encodeOption(code, body) };
}

function encodePorts(values: Given): EncodedOption {
  checkFlags(values);
  // RFC 7618 section 9: the offset is 0 for lw4o6, which is what this option mostly serves.
  const { offset = 0, psidLength = 0, psid } = values;
  if (psid === undefined && psidLength > 0) {
    throw invalidInput("--psid is missing", "Add it, as in --psid 13.");
  }
  const ports = { offset, psidLength, psid: psid ?? 0 };
  checkPortSet(ports);
  return {
    code: OPTION_V4_PORTPARAMS,
    body: encodePortParams(ports),
    whole: encodeV4PortParamsOption(ports),
  };
}
