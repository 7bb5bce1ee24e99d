import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import fc from "fast-check";
import { decodeDhcpOptions } from "../../lib/dhcp/decoded.ts";
import { Fault } from "../../lib/dhcp/options.ts";
import { encodePortParams, encodeV4PortParamsOption, parsePortParams } from "../../lib/dhcp/port_params.ts";
import { encodeContainer, parseContainer, ruleFor, SOFTWIRE_TYPES } from "../../lib/dhcp/s46_container.ts";
import { encodeOptions } from "../../lib/dhcp/wire/v6_message.ts";
import { ipv4Prefix, ipv6Prefix } from "../../lib/ip/prefix.ts";
import { anyRuleSpec, evenIpv6, upTo } from "../map/arbitraries.ts";
import { mustRun, scratch } from "../support/cli.ts";
import { CORPUS, testNeeding } from "../support/needs.ts";
import { forAll } from "../support/property.ts";
import { container } from "./client_fixture.ts";

const encodeDhcpContainer = (spec) => encodeOptions([container(spec)]).toHex();
const word = (value) => value.toString(16).padStart(4, "0");
const option = (code, ...parts) => word(code) + word(parts.join("").length / 2) + parts.join("");
const rule = (...inner) => option(89, "001018c00002002820010db800", ...inner);
const binding = (...inner) => option(92, "c00002123820010db8001234", ...inner);
const ports = (body) => option(93, body);
const BR = option(90, "20010db8ffff00000000000000000001");
const DMR = option(91, "4020010db8ffff0000");
const MAP_T = option(95, rule(), DMR);
const RULE = "2001:db8::/40,192.0.2.0/24,16";
const decode = (hex, code = undefined) => decodeDhcpOptions(hex, code)[0];

testNeeding(
  ["corpus"],
  "DHCPKit's captured containers decode as labelled, and encode to the same bytes",
  () => {
    const rows = readFileSync(join(CORPUS, "s46-options.tsv"), "utf8").trim().split("\n").slice(1);
    assert.equal(rows.length, 3);
    for (const [hex, meaning] of rows.map((row) => row.split("\t"))) {
      const { type, rules, br = [], dmr } = decode(hex);
      const labels = rules.map(({ fmr, eaLength, ipv4Prefix, ipv6Prefix, offset, psid, psidLength }) => {
        const start = type === "lw4o6"
          ? `bind(${ipv4Prefix.replace("/32", "")}`
          : `rule(fmr=${+fmr} ea=${eaLength} ${ipv4Prefix}`;
        return `${start} ${ipv6Prefix} offset=${offset} psidlen=${psid === null ? 0 : psidLength} psid=${
          psid ?? 0
        })`;
      });
      assert.equal(
        [...labels, ...br.map((address) => `br=${address}`), ...dmr ? [`dmr=${dmr}`] : []].join(" "),
        meaning,
      );
      assert.equal(encodeDhcpContainer({ type, rules: rules.map(({ rule }) => rule), br, dmr }), hex);
    }
  },
);

testNeeding(["tshark", "text2pcap"], "tshark reads what we encode", () => {
  using work = scratch();
  const dissect = (hex, udpPorts, fields) => {
    const dump = work.file("dump", `0000 ${hex.replace(/../g, "$& ")}\n`);
    mustRun(["text2pcap", "-q", "-u", udpPorts, dump, work.file("pcap")]);
    const flags = [...fields, "_ws.malformed"].flatMap((field) => ["-e", field]);
    return mustRun(["tshark", "-r", work.file("pcap"), "-T", "fields", ...flags]).trimEnd().split("\t");
  };
  const br = ["2001:db8:ffff::1"];
  const reply = "07000001" + [
    { type: "map-e", rules: ["2001:db8:f000::/37,192.0.2.0/24,12,offset=0,fmr"], br },
    { type: "map-t", rules: [RULE], dmr: "64:ff9b::/96" },
    { type: "lw4o6", rules: ["2001:db8:12:3400::/56,192.0.2.18/32,0,psid-length=6,psid=13"], br },
  ].map(encodeDhcpContainer).join("");
  const expected = {
    "option.type": "94,89,93,90,95,89,91,96,92,93,90",
    "s46_rule.flags": "0x01,0x00",
    "s46_rule.ea_len": "12,16",
    "s46_rule.ipv4_prefix": "192.0.2.0,192.0.2.0",
    "s46_rule.ipv6_prefix": "2001:db8:f000::,2001:db8::",
    "s46_rule.ipv6_prefix_len": "37,40",
    "s46_br.address": "2001:db8:ffff::1,2001:db8:ffff::1",
    "s46_dmr.dmr_prefix": "64:ff9b::",
    "s46_v4v6bind.ipv4_address": "192.0.2.18",
    "s46_v4v6bind.ipv6_prefix": "2001:db8:12:3400::",
    "s46_portparam.offset": "0,0",
    "s46_portparam.psid_len": "0,6",
    "s46_portparam.psid": "0,13",
  };
  assert.deepEqual(
    dissect(reply, "547,546", Object.keys(expected).map((key) => `dhcpv6.${key}`)),
    Object.values(expected),
  );

  const portSet = encodeV4PortParamsOption({ offset: 6, psidLength: 8, psid: 0x34 }).toHex();
  const offer = `${"020106".padEnd(472, "0")}63825363350102${portSet}ff`;
  const fields = ["offset", "psid_length", "psid"].map((key) => `dhcp.option.portparams.${key}`);
  assert.deepEqual(dissect(offer, "67,68", fields), ["6", "8", "3400"]);
});

test("port parameters inside a rule count, an offset of 0 included", () => {
  const ruleOf = (...inner) => decode(option(95, ...inner, DMR)).rules[0];
  assert.equal(ruleOf(rule()).offset, 6);
  assert.equal(ruleOf(rule(ports("00000000"))).rule, `${RULE},offset=0`);
  assert.equal(ruleOf(rule(ports("0400ffff"))).rule, `${RULE},offset=4`);
  assert.equal(ruleOf(rule(), ports("04000000")).offset, 4);
  assert.equal(ruleOf(rule(ports("00000000")), ports("04000000")).offset, 0);
  assert.equal(decode(option(96, binding(), BR)).rules[0].offset, 0);
  assert.equal(decode(option(96, binding(ports("06083400")), BR)).rules[0].psid, 0x34);
});

test("reserved bits are ignored, and so is a PSID for a CE with an IPv4 prefix", () => {
  assert.equal(
    decode(option(89, "fe1018c00002ff2420010db80f")).rules[0].rule,
    "2001:db8::/36,192.0.2.0/24,16",
  );
  const prefixRule = option(89, "000418c00002002820010db800", ports("06083400"));
  assert.equal(decode(prefixRule).rules[0].rule, "2001:db8::/40,192.0.2.0/24,4");
});

test("a container that breaks section 6, or holds a bad value, is discarded with the reason", () => {
  for (
    const [type, body, reason, detail] of [
      ["map-e", [rule()], "missing-option", /needs a BR/],
      ["map-e", [BR], "missing-option", /needs a rule/],
      ["map-e", [rule(), BR, DMR], "unexpected-option", /no DMR/],
      ["map-e", [rule(), BR, binding()], "unexpected-option", /no binding/],
      ["map-t", [rule()], "missing-option", /needs a DMR/],
      ["map-t", [rule(), DMR, DMR], "repeated-option", /not 2/],
      ["map-t", [rule(), DMR, BR], "unexpected-option", /no BR/],
      ["map-t", [rule(), DMR, MAP_T], "unexpected-option", /option 95/],
      ["lw4o6", [binding()], "missing-option", /needs a BR/],
      ["lw4o6", [binding(), binding(), BR], "repeated-option", /one binding/],
      ["lw4o6", [rule(), BR], "unexpected-option", /no rule/],
      ["lw4o6", [option(90, "2001")], "bad-length", /2 bytes/],
      ["map-t", [rule(), option(91, "80", "00".repeat(16))], "bad-value", /128 is over 96/],
      ["map-t", [rule(), option(91, "0820ff")], "bad-length", /takes 2 bytes/],
      ["map-t", [option(89, "003118c00002002820010db800"), DMR], "bad-value", /49 EA bits/],
      ["map-t", [option(89, "001021c00002002820010db800"), DMR], "bad-value", /33 is over 32/],
      ["map-t", [option(89, "001018c00002002820"), DMR], "truncated", /inside its \/40/],
      ["map-t", [option(89, "0010"), DMR], "truncated", /before its IPv6/],
      ["map-t", [rule(ports("10000000")), DMR], "bad-value", /offset 16/],
      ["map-t", [rule(ports("09000000")), DMR], "bad-value", /offset 9 plus PSID length 8/],
      ["map-t", [rule(ports("06080034")), DMR], "bad-value", /after its first 8/],
      ["map-t", [rule(ports("06000000"), ports("06000000")), DMR], "repeated-option", /2 port/],
      ["map-t", [rule(BR), DMR], "unexpected-option", /option 90/],
      ["map-t", [rule(), DMR, "00"], "truncated", /cut short/],
    ]
  ) {
    const fault = parseContainer(type, Uint8Array.fromHex(body.join("")));
    assert.equal(fault.reason, reason, String(detail));
    assert.match(fault.detail, detail);
  }
  assert.deepEqual(decode(option(96, BR)), { code: 96, type: "lw4o6", rules: [], br: ["2001:db8:ffff::1"] });
});

const anyContainer = fc.record({
  type: fc.constantFrom(...SOFTWIRE_TYPES),
  rules: fc.array(anyRuleSpec, { minLength: 1, maxLength: 3 }),
  brs: fc.array(evenIpv6, { minLength: 1, maxLength: 2 }),
  dmrLength: upTo(96),
}).map(({ type, rules, brs, dmrLength }) => {
  if (type === "map-e") return { type, rules, brs, dmr: undefined };
  if (type === "map-t") return { type, rules, brs: [], dmr: ipv6Prefix(brs[0], dmrLength) };
  const bound = {
    ...rules[0],
    ipv4Prefix: ipv4Prefix(rules[0].ipv4Prefix.address, 32),
    eaLength: 0,
    fmr: false,
  };
  return { type, rules: [bound], brs, dmr: undefined };
});

test("a container survives encoding and parsing", () => {
  const filledIn = (container) => ({
    ...container,
    rules: container.rules.map((spec) => ruleFor(container.type, spec)),
  });
  forAll(anyContainer, (container) => {
    assert.deepEqual(
      filledIn(parseContainer(container.type, encodeContainer(container))),
      filledIn(container),
    );
  });
});

test("port parameters survive encoding and parsing", () => {
  forAll(upTo(16), upTo(15), upTo(0xffff), (psidLength, offset, psid) => {
    const portSet = { offset: Math.min(offset, 16 - psidLength), psidLength, psid: psid % 2 ** psidLength };
    assert.deepEqual(parsePortParams(encodePortParams(portSet)), portSet);
  });
});

test("a damaged container gives a fault or usable rules, and never throws", () => {
  forAll(anyContainer, upTo(255), (container, value) => {
    const bytes = encodeContainer(container);
    for (let at = 0; at < bytes.length; at += 1 + value % 3) {
      for (const damaged of [bytes.with(at, value), bytes.subarray(0, at)]) {
        const parsed = parseContainer(container.type, damaged);
        if (!(parsed instanceof Fault)) assert.ok(encodeContainer(parsed).length <= damaged.length + 24);
      }
    }
  });
});

test("hex is read as people paste it", () => {
  const bytes = MAP_T.match(/../g);
  for (
    const pasted of [
      `0x${MAP_T.toUpperCase()}`,
      bytes.join(" "),
      `"${bytes.join(":")}"`,
      bytes.join("-"),
      `{ ${bytes.map((byte) => `0X${byte}`).join(", ")} }`,
      bytes.map((byte) => `\\x${byte}`).join(""),
      bytes.map((byte) => byte.replace(/^0/, "")).join(":"),
      MAP_T.replace(/.{8}/g, "$&\r\n"),
      MAP_T.slice(8),
      `07abcdef${option(1, "00030001020304050607")}${MAP_T}`,
      `${option(23, BR.slice(8))}${MAP_T}`,
    ]
  ) assert.deepEqual(decodeDhcpOptions(pasted), decodeDhcpOptions(MAP_T), pasted);
  assert.equal(decode(MAP_T).dmr, "2001:db8:ffff::/64");
});

test("each option is recognised with its header and without", () => {
  const options = [
    rule(),
    BR,
    DMR,
    binding(),
    ports("06083400"),
    option(94, rule(), BR),
    option(96, binding(), BR),
  ];
  for (const hex of options) {
    const code = parseInt(hex.slice(0, 4), 16);
    assert.deepEqual([decode(hex).code, decode(hex).error], [code, undefined]);
    for (const same of [decode(hex.slice(8)), decode(hex.slice(8), code), decode(hex, code)]) {
      assert.deepEqual(same, decode(hex));
    }
  }
  assert.deepEqual(decode("9f0406083400"), { ...decode("06083400"), code: 159 });
  assert.equal(decode(BR, 96).type, "lw4o6");
});

test("text that is not clearly an option is refused, not guessed at", () => {
  for (
    const [hex, reason] of [
      ["", /no bytes/],
      ["005g", /"g" is not a hexadecimal digit/],
      [MAP_T.slice(1), /67 hexadecimal digits/],
      [MAP_T.slice(0, 32), /option 95 claims 30 bytes, but has 12/],
      ["9f04060834", /claims 4 bytes, but has 3/],
      ["deadbeef".repeat(4), /no softwire option/],
      ["20010db858200100000000000000000a", /could be a BR address .* or a binding/],
    ]
  ) assert.throws(() => decodeDhcpOptions(hex), { code: "invalid-input", message: reason }, hex);
});

test("a container that a client would discard is not encoded", () => {
  const br = ["2001:db8::1"];
  for (
    const [container, reason] of [
      [{ type: "map-t", rules: [RULE] }, /needs a DMR/],
      [{ type: "map-t", rules: [RULE], dmr: "2001:db8::1/128" }, /longer than \/96/],
      [{ type: "map-e", rules: [], br }, /needs a rule/],
      [{ type: "map-e", rules: [`${RULE},legacy`], br }, /legacy/],
      [{ type: "map-e", rules: Array(4000).fill(RULE), br }, /over the 65535/],
      [{ type: "lw4o6", rules: [RULE], br }, /no EA bits/],
    ]
  ) assert.throws(() => encodeDhcpContainer(container), reason);
});
