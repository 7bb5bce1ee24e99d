// The text form of a rule: IPV6PREFIX,IPV4PREFIX,EA-BITS[,offset=N][,psid-length=N][,psid=N][,fmr][,legacy]
import { invalidInput } from "../base/errors.ts";
import { closest, quote } from "../base/text.ts";
import { formatPrefix, parseIpv4Prefix, parseIpv6Prefix } from "../ip/prefix.ts";
import { HIGHEST_OFFSET, PORT_BITS, PORTS } from "./port_set.ts";
import { createRule, type MapRule, MOST_EA_BITS, type RuleSpec, specOf } from "./rule.ts";

const OPTIONS = ["offset", "psid-length", "psid", "fmr", "legacy"];
const OTHER_SPELLINGS = new Map([
  ["psid-offset", "offset"],
  ["psid-len", "psid-length"],
  ["psidlen", "psid-length"],
]);

export function parseRule(text: string): MapRule {
  return createRule(parseRuleSpec(text));
}

export function parseRuleSpec(text: string): RuleSpec {
  const [ipv6, ipv4, eaBits, ...rest] = splitRule(text);
  if (eaBits === undefined) {
    throw invalidInput(
      `${quote(text)} is not a rule: it needs an IPv6 prefix, an IPv4 prefix and the number of EA bits`,
      "Write a rule such as 2001:db8::/40,192.0.2.0/24,16.",
    );
  }
  const options = readOptions(rest, OPTIONS);
  const number = (name: string, highest: number): number | undefined => {
    const value = options.get(name);
    return value === undefined ? undefined : parseNumber(name, value, highest);
  };
  const spec = {
    ipv6Prefix: parseIpv6Prefix(ipv6),
    ipv4Prefix: parseIpv4Prefix(ipv4),
    eaLength: parseNumber("EA bits", eaBits, MOST_EA_BITS),
    offset: number("offset", HIGHEST_OFFSET),
    psidLength: number("psid-length", PORT_BITS),
    psid: number("psid", PORTS - 1),
    fmr: parseSwitch("fmr", options.get("fmr")),
    legacy: parseSwitch("legacy", options.get("legacy")),
  };
  if (!ipv6.includes("/")) throw lengthMissing(ipv6, 40);
  if (!ipv4.includes("/") && spec.eaLength > 0) throw lengthMissing(ipv4, 24);
  return spec;
}

/** The parts of a rule, between commas, semicolons or spaces. */
export function splitRule(text: string): string[] {
  return text.replace(/\s+/g, " ").replace(/ ?= ?/g, "=").split(/[ ,;]/).filter((part) => part !== "");
}

function lengthMissing(address: string, example: number): Error {
  return invalidInput(`${quote(address)} has no prefix length`, `Add it after a slash, as in /${example}.`);
}

export function readOptions(parts: readonly string[], names: readonly string[]): Map<string, string> {
  const options = new Map<string, string>();
  for (const part of parts) {
    const [written, ...value] = part.split("=");
    const spelling = written.toLowerCase().replaceAll("_", "-");
    const name = OTHER_SPELLINGS.get(spelling) ?? spelling;
    if (!names.includes(name)) {
      const suggestion = closest(name, names);
      throw invalidInput(
        `${quote(part)} is not an option of a rule`,
        suggestion ? `Did you mean ${suggestion}?` : `Its options are ${names.join(", ")}.`,
      );
    }
    if (options.has(name)) throw invalidInput(`${name} is given twice in the rule`, "Give it once.");
    options.set(name, value.join("="));
  }
  return options;
}

/** Decimal, or hexadecimal as the RFCs write a PSID. Spreadsheets add the ".0". */
export function parseNumber(name: string, text: string, highest: number): number {
  if (/^(\d+(\.0+)?|0x[\da-f]+)$/i.test(text) && Number(text) <= highest) return Number(text);
  throw invalidInput(
    `${name} ${quote(text)} is not a whole number from 0 to ${highest}`,
    "Give a number in that range.",
  );
}

function parseSwitch(name: string, text: string | undefined): boolean {
  if (text === undefined || /^(false|no?|off|0(\.0+)?)$/i.test(text)) return false;
  if (/^(|true|y(es)?|on|x|1(\.0+)?)$/i.test(text)) return true;
  throw invalidInput(
    `${name} ${quote(text)} is neither true nor false`,
    "Write true, false, yes, no, 1 or 0.",
  );
}

export function formatRuleSpec(spec: RuleSpec): string {
  let text = `${formatPrefix(spec.ipv6Prefix)},${formatPrefix(spec.ipv4Prefix)},${spec.eaLength}`;
  if (spec.offset !== undefined) text += `,offset=${spec.offset}`;
  if (spec.psidLength !== undefined) text += `,psid-length=${spec.psidLength}`;
  if (spec.psid !== undefined) text += `,psid=${spec.psid}`;
  return `${text}${spec.fmr ? ",fmr" : ""}${spec.legacy ? ",legacy" : ""}`;
}

export function formatRule(rule: MapRule): string {
  return formatRuleSpec(specOf(rule));
}
