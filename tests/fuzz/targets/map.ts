// MAP and NAT44 rules, the questions asked of them, OpenWrt's form of a rule, and rule and EAM files.
import assert from "node:assert/strict";
import { parseOptions, toMapRule } from "../../../cli/map_calc/openwrt_rule.ts";
import { formatIpv4 } from "../../../lib/ip/address.ts";
import { ipv6Prefix } from "../../../lib/ip/prefix.ts";
import { formatEam, parseEam } from "../../../lib/map/eam.ts";
import { parseEamFile } from "../../../lib/map/eam_file.ts";
import { externalAddress, formatNat44Rule, internalAddress, parseNat44Rule } from "../../../lib/map/nat44.ts";
import { NO_PSID } from "../../../lib/map/port_set.ts";
import { createRule, endUserLength } from "../../../lib/map/rule.ts";
import { parseRuleFile } from "../../../lib/map/rule_file.ts";
import { RuleMapper } from "../../../lib/map/rule_mapper.ts";
import { formatRule, parseRule } from "../../../lib/map/rule_text.ts";
import { subscriberOfPrefix } from "../../../lib/map/subscriber.ts";
import { createMapDomain, createNat44Domain, createSuffixDomain } from "../../../mod.ts";
import { refusal } from "../engine.ts";

const RULES = [
  "2001:db8::/40,192.0.2.0/24,16",
  "2001:db8:100::/42 198.51.100.0/24 14 offset=4 fmr legacy=no",
  "2001:db8:200::/56;203.0.113.1/32;0;psid-length=8;psid=0x34;offset=0",
  "3fff::/20,0.0.0.0/0,48",
  "2001:db8:300::/64,100.64.0.0/10,6,legacy",
];
const RULE_WORDS = [",offset=", ",psid=", ",psid-len=", ",fmr", ",legacy", "/0", "/128"];

/** An accepted rule reads back, and takes any of its subscribers from IPv4 to IPv6 and back. */
function checkRule(rule, random) {
  assert.deepEqual(parseRule(formatRule(rule)), rule);
  const mapper = new RuleMapper(rule);
  const address = rule.ipv4Prefix.address + random.below(2 ** (32 - rule.ipv4Prefix.length));
  const psid = mapper.ownerOfPort(random.below(65536));
  if (psid === NO_PSID) return;
  const words = new Int32Array(4);
  mapper.writeCeAddress(address, psid, words);
  const found = subscriberOfPrefix(mapper, words, endUserLength(rule));
  assert.deepEqual([formatIpv4(found.ipv4), found.psid], [formatIpv4(mapper.firstIpv4(address)), psid]);
}

/** Only `parse` may refuse: what it accepts must pass `check`. */
function accepts(parse, check) {
  let value;
  if (refusal(() => void (value = parse())) === "refused") return "refused";
  check(value);
  return "accepted";
}

/** A refusal names the file. */
async function acceptsFile(parse, check) {
  let rows;
  try {
    rows = await parse("the.file");
  } catch (error) {
    assert.match(error.message, /^the\.file/, error);
    return refusal(() => {
      throw error;
    });
  }
  for (const row of rows) check(row);
  return "accepted";
}

const MAP = createMapDomain(RULES.slice(0, 3));
const NAT44 = createNat44Domain(["10.0.0.0/16,192.0.2.0/24,mask=11111110"]);
const SUFFIX = createSuffixDomain("2001:db8::/32", { ratio: 4096 });

/** Those that are likely to have an answer. */
const domainsFor = (query) =>
  query.startsWith("10.")
    ? [NAT44]
    : query.includes("c000")
    ? [SUFFIX]
    : query.includes("::")
    ? [MAP]
    : [MAP, NAT44, SUFFIX];

const line = { longest: 512, rejected: ["refused"], quickInputs: 20_000 };
const file = { longest: 2048, rejected: ["refused"], quickInputs: 5000 };

export const targets = [{
  ...line,
  name: "rule",
  seeds: RULES,
  dictionary: RULE_WORDS,
  run: (text, random) => accepts(() => parseRule(text), (rule) => checkRule(rule, random)),
}, {
  ...line,
  name: "nat44-rule",
  seeds: ["10.0.0.0/16,192.0.2.0/24", "10.0.0.0/8 192.0.0.0/12 mask=0b0111", "0.0.0.0/0;128.0.0.0/1"],
  run: (text, random) =>
    accepts(() => parseNat44Rule(text), (rule) => {
      assert.deepEqual(parseNat44Rule(formatNat44Rule(rule)), rule);
      const address = rule.external.address + random.below(2 ** (32 - rule.external.length));
      assert.equal(externalAddress(rule, internalAddress(rule, address, random.below(65536))), address);
    }),
}, {
  ...line,
  name: "query",
  seeds: [
    "192.0.2.18:1232",
    "192.0.2.200, 49152",
    "10.0.18.46",
    "2001:db8:12:3400::/56",
    "2001:db8:c000:221:c0:500::",
  ],
  run: (text, random) =>
    accepts(() => random.pick(domainsFor(text)).lookup(text), ({ portCount, portRanges }) => {
      assert.equal(portRanges.reduce((count, [first, last]) => count + last - first + 1, 0), portCount);
    }),
}, {
  ...line,
  name: "mapcalc",
  seeds: [
    "type=map-e,ipv6prefix=2001:db8::,prefix6len=40,ipv4prefix=192.0.2.0,prefix4len=24,ealen=16,br=2001:db8::1",
    "type=map-t,fmr,ipv6prefix=2001:db8::,prefix6len=40,ipv4prefix=192.0.2.0,prefix4len=24,offset=4,dmr=64:ff9b::/96,pd=2001:db8:12:3400::/56",
    "type=lw4o6,ipv6prefix=2001:db8::,prefix6len=56,ipv4prefix=192.0.2.1,psidlen=6,psid=0x2400,pd=2001:db8::,pdlen=56",
  ],
  run(text, random) {
    const options = parseOptions(text, (warning) => assert.doesNotMatch(warning, /\p{Cc}/u));
    // These two reach a shell's eval.
    assert.match(`${options.br ?? ""}${options.dmr ?? ""}`, /^[\da-f:./]*$/i);
    const { pd = 0n, pdlen = -1, prefix6len = 0 } = options;
    const delegated = pdlen >= prefix6len ? ipv6Prefix(pd, pdlen) : undefined;
    return accepts(() => toMapRule(options, delegated, random.oneIn(4)), (rule) => checkRule(rule, random));
  },
}, {
  ...file,
  name: "rule-file",
  seeds: [
    `# The domain\n${RULES[0]}\n\n${RULES[1]} # south\n`,
    'Our rules\nIPv6 prefix;IPv4 prefix;EA bits;Offset;FMR;Note\n2001:db8::/40;192.0.2.0/24;16;6,0;yes;"a;b"\n',
    "ipv6\tipv6 length\tipv4\tipv4 length\tea\n2001:db8::\t40\t192.0.2.0\t24\t16\n",
    `| rule | psid |\n| --- | --- |\n| ${RULES[0]} | 0 |\n`,
    `{"rules": ["${
      RULES[0]
    }", {"ipv6Prefix": "3fff::/40", "ipv4Prefix": "10.0.0.0/24", "eaBits": 8, "fmr": true}]}`,
    '[[rule]]\nipv6-prefix = "2001:db8::/40"\nipv4-prefix = "192.0.2.0/24"\nea-bits = 16\n',
  ],
  dictionary: [...RULE_WORDS, "sep=;\n", "```\n"],
  run: (text, random) =>
    acceptsFile((name) => parseRuleFile(text, name, createRule), (rule) => checkRule(rule, random)),
}, {
  ...file,
  name: "eam-file",
  seeds: [
    "# Servers\n192.0.2.10=2001:db8:6::10\n2001:db8:7::/120 198.51.100.0/24\n",
    'IPv4,IPv6,Name\n192.0.2.10,2001:db8:6::10,"web, old"\n192.0.2.11,2001:db8:6::11,\n',
    '[{"ipv4": "192.0.2.0/28", "ipv6": "2001:db8::/64"}, "10.0.0.1=3fff::1"]',
    'eam = ["192.0.2.10=2001:db8:6::10"]\n',
  ],
  run: (text) =>
    acceptsFile(
      (name) => parseEamFile(text, name),
      (eam) => assert.equal(formatEam(parseEam(formatEam(eam))), formatEam(eam)),
    ),
}];
