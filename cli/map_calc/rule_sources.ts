import { invalidInput, locate } from "../../lib/base/errors.ts";
import { readTextFile } from "../../lib/base/files.ts";
import { createRule, type MapRule, type RuleSpec } from "../../lib/map/rule.ts";
import { formatRule, parseRule } from "../../lib/map/rule_text.ts";
import { writeErr } from "../framework/output.ts";
import { repeated, toggle, type Values } from "../framework/settings.ts";
import { path, text } from "../framework/value_types.ts";

export const RULE_SETTINGS = {
  rule: repeated(
    { placeholder: "RULE", parse: parseRule, format: formatRule },
    "IPV6PREFIX,IPV4PREFIX,EA-BITS then any of ,offset=N ,psid-length=N ,psid=N ,fmr ,legacy",
  ),
  rules: repeated(path(), "one rule a line, or CSV, TSV, JSON or TOML with named columns"),
  dhcp: repeated(text("HEX"), "the rules in a DHCPv6 softwire option (RFC 7598)"),
  legacy: toggle("use the legacy interface identifier with every rule"),
};

/** The rules of every source together. The readers of files and of DHCP load only when they are used. */
export async function loadRules(values: Values<typeof RULE_SETTINGS>): Promise<MapRule[]> {
  const sources = [values.rule];
  for (const file of values.rules) sources.push(await readRuleFile(file, createRule));
  for (const hex of values.dhcp) sources.push(await readDhcpRules(hex));
  const rules = sources.flat();
  if (rules.length > 0) return values.legacy ? rules.map((rule) => ({ ...rule, legacy: true })) : rules;
  throw invalidInput(
    "there are no rules",
    'Give --rule 2001:db8::/40,192.0.2.0/24,16, --rules FILE or --dhcp HEX; see "natkit map-calc --help".',
  );
}

export async function readRuleFile<Rule>(file: string, create: (spec: RuleSpec) => Rule): Promise<Rule[]> {
  const { parseRuleFile } = await import("../../lib/map/rule_file.ts");
  return parseRuleFile(locate("--rules", () => readTextFile(file)), file, create);
}

async function readDhcpRules(hex: string): Promise<MapRule[]> {
  const { decodePasted, rulesOf } = await import("../../lib/dhcp/pasted.ts");
  const options = locate("--dhcp", () => decodePasted(hex));
  const rules = options.flatMap(rulesOf);
  const faults = options.flatMap(({ code, fault }) =>
    fault ? [`option ${code} is invalid: ${fault.detail}`] : []
  );
  if (rules.length === 0) {
    throw invalidInput(
      `--dhcp: ${faults[0] ?? "the option holds no rule or binding"}`,
      'Give a valid option 94, 95 or 96; "natkit dhcp decode" shows what the bytes hold.',
    );
  }
  // RFC 7598 section 8: an invalid container is discarded and logged, and the others count.
  for (const fault of faults) writeErr(`natkit: warning: --dhcp: ${fault}\n`);
  return rules;
}
