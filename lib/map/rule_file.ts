import type { TableRow, TableShape } from "../base/columns.ts";
import { invalidInput, locate } from "../base/errors.ts";
import { parseTable } from "../base/table.ts";
import { quote } from "../base/text.ts";
import type { RuleSpec } from "./rule.ts";
import { formatRuleSpec, parseRuleSpec } from "./rule_text.ts";

function prefixNames(version: 4 | 6): string[] {
  return ["ipv#prefix", "ruleipv#prefix", "ipv#ruleprefix", "ipv#", "ip#prefix", "v#prefix", "prefix#", "v#"]
    .concat("ip#", "ip#pfx", "ruleipv#", "ruleprefix#", "prefixipv#", "ipv#block", "ipv#address")
    .map((name) => name.replace("#", String(version)));
}

function lengthsOf(names: readonly string[]): string[] {
  return names.flatMap((name) => [`${name}length`, `${name}len`]);
}

/** The names used by the RFCs, their YANG model, OpenWrt, VPP and natkit's own output. */
export const RULE_COLUMNS = {
  "rule": ["rule", "maprule", "mappingrule"],
  "ipv6-prefix": prefixNames(6),
  "ipv6-length": lengthsOf(prefixNames(6)),
  "ipv4-prefix": prefixNames(4),
  "ipv4-length": lengthsOf(prefixNames(4)),
  "ea-bits": [
    "ea",
    "eabits",
    "ruleeabits",
    ...lengthsOf(["ea", "eabit", "eabits", "ruleeabit", "ruleeabits"]),
  ],
  "offset": ["offset", "psidoffset", "portoffset", "offsetbits", "abits"],
  "psid-length": [...lengthsOf(["psid"]), "psidbits", "kbits"],
  "psid": ["psid", "portsetid"],
  "fmr": ["fmr", "isfmr", "forwarding"],
  "legacy": ["legacy", "legacymap"],
};

type Column = keyof typeof RULE_COLUMNS;

const OPTION_COLUMNS = {
  offset: "offset",
  psidLength: "psid-length",
  psid: "psid",
  fmr: "fmr",
  legacy: "legacy",
} as const;

/** A title may mention a prefix, so one alone is not enough. A rule with one typo still shows one of these. */
const SIGNS_OF_A_RULE = [
  // It starts with a prefix.
  /^[\s"',;|]*([\da-z]{0,5}:[\da-z]*:[\da-z:]*[/,;\t]|\d+\.\d+\.\d+\.\d)/i,
  // It has an address of each family.
  /^(?=.*\d\.\d{1,3}\.\d{1,3}\.\d)(?=.*(::|:\w{1,4}:\w{1,4}:))/,
  // The EA bits follow an IPv4 prefix.
  /\d\.\d{1,3}\/\d+[\s"',;|]+\d\d?([\s"',;|]|$)/,
];

const RULE_TABLE: TableShape<Column> = {
  columns: RULE_COLUMNS,
  listKeys: ["rule", "rules", "maprules"],
  isData: (line) => SIGNS_OF_A_RULE.some((sign) => sign.test(line)),
};

/**
 * Reads one rule a line, or CSV, TSV, JSON or TOML with named columns. `file` names the text in errors.
 * `create` checks each rule and fills in its defaults, which differ by mechanism.
 */
export async function parseRuleFile<Rule>(
  text: string,
  file: string,
  create: (spec: RuleSpec) => Rule,
): Promise<Rule[]> {
  const rows = await parseTable(text, file, RULE_TABLE);
  const rules = Array.from(rows, (row) => locate(row.origin, () => create(specOfRow(row))));
  if (rules.length === 0) {
    throw invalidInput(
      `${file} holds no rules`,
      "Put a rule on each line, such as 2001:db8::/40,192.0.2.0/24,16.",
    );
  }
  return rules;
}

function specOfRow({ cells, unnamed }: TableRow<Column>): RuleSpec {
  // Beside the prefixes' own columns, one called "rule" is only a name.
  const isInParts = cells["ipv6-prefix"] !== undefined || (cells.rule === undefined && unnamed.length === 0);
  const start = isInParts
    ? [prefixCell(cells, "ipv6"), prefixCell(cells, "ipv4"), requiredCell(cells, "ea-bits")]
    : [cells.rule ?? ""];
  const written = [...start, ...unnamed].filter((part) => part !== "").join(",");
  const spec = parseRuleSpec(written);
  const { ipv6Prefix, ipv4Prefix, eaLength } = spec;
  const options = Object.values(OPTION_COLUMNS).filter((name) => (cells[name] ?? "-") !== "-")
    .map((name) => `,${name}=${requiredCell(cells, name)}`);
  if (options.length === 0) return spec;
  const columns = parseRuleSpec(formatRuleSpec({ ipv6Prefix, ipv4Prefix, eaLength }) + options.join(""));
  const number = (key: "offset" | "psidLength" | "psid"): number | undefined => {
    if ((spec[key] ?? columns[key]) === (columns[key] ?? spec[key])) return spec[key] ?? columns[key];
    throw invalidInput(
      `the rule has ${OPTION_COLUMNS[key]} ${spec[key]}, but its column has ${columns[key]}`,
      "Correct one of them.",
    );
  };
  return {
    ...spec,
    offset: number("offset"),
    psidLength: number("psidLength"),
    psid: number("psid"),
    fmr: spec.fmr || columns.fmr,
    legacy: spec.legacy || columns.legacy,
  };
}

function prefixCell(cells: TableRow<Column>["cells"], family: "ipv4" | "ipv6"): string {
  const prefix = requiredCell(cells, `${family}-prefix`);
  const length = cells[`${family}-length`]?.replace(/^\/|[.,]0+$/g, "");
  if (length === undefined || prefix.endsWith(`/${length}`)) return prefix;
  if (!prefix.includes("/")) return `${prefix}/${length}`;
  throw invalidInput(
    `${quote(prefix)} contradicts its length column, ${quote(length)}`,
    "Correct one of them.",
  );
}

function requiredCell(cells: TableRow<Column>["cells"], column: Column): string {
  const cell = cells[column]?.replace(/^(\d+),0+$/, "$1");
  if (cell === undefined) {
    throw invalidInput(
      `the rule has no ${column}`,
      "Fill in the columns ipv6-prefix, ipv4-prefix and ea-bits, or a single column called rule.",
    );
  }
  if (!/[\s,;]/.test(cell)) return cell;
  throw invalidInput(`${column} ${quote(cell)} is not a single value`, "Put one value in each cell.");
}
