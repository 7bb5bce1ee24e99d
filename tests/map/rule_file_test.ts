import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { test } from "node:test";
import { parseMapRules } from "../../lib/map/api.ts";

const RULES = ["2001:db8::/40,192.0.2.0/24,16", "2001:db8:100::/40,198.51.100.0/24,16,offset=4,legacy"];
const [A6, A4, B6, B4] = ["2001:db8::/40", "192.0.2.0/24", "2001:db8:100::/40", "198.51.100.0/24"];
const CSV = `ipv6-prefix,ipv4-prefix,ea-bits,offset,legacy\n${A6},${A4},16,,\n${B6},${B4},16,4,yes\n`;
const OBJECTS = [
  { ipv6Prefix: A6, ipv4Prefix: A4, eaLength: 16, psid: null, note: { by: "noc" } },
  { ipv6Prefix: B6, ipv4Prefix: B4, eaLength: "16", offset: 4, legacy: true },
];

const FILES = {
  "lines": RULES.join("\n"),
  "lines with a title and comments": `MAP rules\n# it's "old"\n${RULES[0]}  # north; see, "x\n\n${
    RULES[1]
  }\n`,
  "lines with spaces": RULES.join("\n").replaceAll(",", "   "),
  "lines that a spreadsheet quoted": RULES.map((rule) => `"${rule}";;`).join("\n"),
  "lines that a spreadsheet split": `${A6};${A4};16;;\n;;;;\n${B6};${B4};16;offset=4;legacy`,
  "lines under a header": `rule\n${RULES.join("\n")}`,
  "lines with different separators": `${A6}\t${A4}\t16\n${RULES[1]}`,
  "CSV": CSV,
  "TSV": CSV.replaceAll(",", "\t"),
  "CSV with options after its columns": `ipv6,ipv4,ea\n${RULES.join("\n")}`,
  "a spreadsheet": `sep=;\nRules for 2001:db8::/32;;;\n;;;\n#;EA bits length;Site;Rule IPv4 Prefix;` +
    `Rule IPv6 Prefix;PSID offset (a);Legacy;Rule\n1;16,0;"North; #2\nfloor";${A4};${A6};6;FALSE;first\n;;;\n` +
    `2;16;#3;${B4};${B6};4;TRUE;second`,
  "CSV with row numbers": `,ipv6,ipv4,ea,offset,legacy\n0,${A6},${A4},16,,\n1,${B6},${B4},16,4.0,True`,
  "CSV with lengths apart": "ipv6prefix,prefix6len,ipv4prefix,prefix4len,ealen,offset,legacy\n" +
    "2001:db8::,40,192.0.2.0,24,16,6,0\n2001:db8:100::,40,198.51.100.0,24,16,4,1",
  "aligned columns": `ipv6  ipv4  ea  offset  legacy\n${A6}     ${A4}  16\n${B6}  ${B4}  16  4  x`,
  "JSON strings": JSON.stringify(RULES),
  "JSON objects": JSON.stringify({ name: "domain", rules: OBJECTS }, null, 2),
  "JSON lines": OBJECTS.map((rule) => JSON.stringify(rule)).join("\n"),
  "a TOML list": `# domain\nrule = [\n"${RULES[0]}",\n"${RULES[1]}"]`,
  "TOML tables": `ea_bits = 16\n[[rules]]\nipv6 = "${A6}"\nipv4 = "${A4}"\n` +
    `[[rules]]\nipv6 = "${B6}"\nipv4 = "${B4}"\noffset = 4\nlegacy = true`,
};

for (const [name, text] of Object.entries(FILES)) {
  test(`a rule file of ${name} reads the same however it was saved`, async () => {
    const windows = `\ufeff\r\n${text.replaceAll("\n", "\r\n")}\r\n\r\n`;
    const utf16 = () => Buffer.from(windows, "utf16le");
    const capitals = text.toUpperCase().replace(/TRUE|NULL/g, (word) => word.toLowerCase());
    for (const saved of [text, windows, utf16(), utf16().swap16(), utf16().subarray(2), capitals]) {
      assert.deepEqual(await parseMapRules(saved), RULES);
    }
  });
}

test("a fault in a rule file names its line, and no row is skipped", async () => {
  for (
    const [text, message] of [
      [`# one\n${RULES[0]}\n\n${B6},${B4},20\n`, /^f line 4: offset 6 plus/],
      [`2001:db8::/4O,192.0.2/24,16\n${RULES[1]}`, /^f line 1: /],
      [`2001;db8::/40,${A4},16\n${RULES[1]}`, /^f line 1: /],
      [`prefix,${A4},16\n${RULES[1]}`, /^f line 1: /],
      [`${RULES[0]}\nnonsense`, /^f line 2: "nonsense" is not a rule/],
      ["nonsense", /^f line 1: /],
      [`Title\n${CSV}${A6},,16\n`, /^f line 5: the rule has no ipv4-prefix/],
      [`ipv6,ipv4,note,ea\n${A6},${A4},"a\nb",16\n${B6},${B4},c,x`, /^f line 4: EA bits "x"/],
      [CSV.replace("offset", "ofset"), /^f line 1: unknown column "ofset"/],
      [CSV.replace("legacy", "PSID offset"), /^f line 1: .* the same column/],
      [`${CSV}"${A6},${A4},16\n`, /^f line 4: not valid CSV/],
      [`ipv6,prefix6len,ipv4,ea\n${A6},48,${A4},16`, /^f line 2: .* contradicts/],
      [`rule,offset\n"${RULES[1]}",6`, /^f line 2: .*offset/],
      [`[\n"${RULES[0]}",\n"${B6},${B4},60"\n]`, /^f line 3: EA bits/],
      ['[{"ealen": 16}]', /^f item 1: the rule has no ipv6-prefix/],
      ['{"rules": [', /^f: not valid JSON/],
      [`[[rule]]\nipv6 = ${A6}`, /^f line 2: not valid TOML/],
      ["# nothing\n\n", /^f holds no rules/],
      ["[]", /^f holds no rules/],
    ]
  ) await assert.rejects(parseMapRules(text, "f"), { code: "invalid-input", message }, text);
});

test("a header may have any number of columns", async () => {
  const text = `ipv6,ipv4,ea${",".repeat(300_000)}\n${RULES[0]}\n`;
  assert.deepEqual(await parseMapRules(text), [RULES[0]]);
});
