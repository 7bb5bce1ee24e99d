import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { formatIpv4, formatIpv6, parseIpv4, parseIpv6 } from "../../lib/ip/address.ts";
import { contains, formatPrefix, ipv4Prefix, ipv6Prefix } from "../../lib/ip/prefix.ts";
import { createMapDomain, embedIpv4, extractIpv4 } from "../../lib/map/api.ts";
import { NO_PSID, portCount, portRanges, psidOfPort } from "../../lib/map/port_set.ts";
import { formatRuleSpec } from "../../lib/map/rule_text.ts";
import { forAll } from "../support/property.ts";
import { anyRuleSpec, countOwners, evenIpv6, holds, upTo } from "./arbitraries.ts";

const RULE = "2001:db8::/40,192.0.2.0/24,16";
const PREFIX = "2001:db8:12:3400::/56";
const lookup = (rule, query) => createMapDomain([rule].flat()).lookup(query);

function assertHas(answer, expected) {
  assert.deepEqual(Object.fromEntries(Object.keys(expected).map((key) => [key, answer[key]])), expected);
}

test("example 1 of RFC 7597 and the MAP-T draft: a CE's address and ports", () => {
  const answer = lookup(RULE, "2001:db8:0012:3400::/56");
  assertHas(answer, {
    ipv4: "192.0.2.18",
    psid: 0x34,
    ceAddress: "2001:db8:12:3400:0:c000:212:34",
    portCount: 252,
  });
  assert.equal(answer.portRanges.length, 63);
  assert.deepEqual(answer.portRanges.slice(0, 2), [[1232, 1235], [2256, 2259]]);
  assert.deepEqual(answer.portRanges.slice(-2), [[63696, 63699], [64720, 64723]]);
});

test("examples 2 and 3: the addresses of a packet through the BR", () => {
  assertHas(lookup(RULE, "192.0.2.18:1232"), { prefix: PREFIX, ceAddress: "2001:db8:12:3400:0:c000:212:34" });
  assertHas(lookup(RULE, "2001:db8:0012:3400:0000:c000:0212:0034"), { ipv4: "192.0.2.18", prefix: PREFIX });
  assert.equal(embedIpv4("2001:db8:ffff::/64", "1.2.3.4"), "2001:db8:ffff:0:1:203:400:0");
  assert.equal(extractIpv4("2001:db8:ffff::/64", "2001:db8:ffff:0:0001:0203:0400::"), "1.2.3.4");
});

test("example 4: no EA bits and no sharing", () => {
  for (const query of [PREFIX, "192.0.2.1", "192.0.2.1:80"]) {
    assertHas(lookup(`${PREFIX},192.0.2.1/32,0`, query), {
      ceAddress: "2001:db8:12:3400:0:c000:201:0",
      psidLength: 0,
      portRanges: [[0, 65535]],
    });
  }
});

test("example 5: no EA bits and a provisioned PSID", () => {
  const published = lookup(`${PREFIX},192.0.2.18/32,0,psid-length=8,psid=0x34`, PREFIX);
  assertHas(published, {
    ceAddress: "2001:db8:12:3400:0:c000:212:34",
    portRanges: lookup(RULE, PREFIX).portRanges,
  });
  // The draft's own ports and address do not follow from its inputs.
  const draft = lookup(`${PREFIX},192.0.2.1/32,0,psid-length=8,psid=0x20`, "192.0.2.1:1152");
  assert.equal(draft.ceAddress, "2001:db8:12:3400:0:c000:201:20");
  assert.deepEqual(draft.portRanges[0], [1152, 1155]);
});

test("a rule may give each subscriber an IPv4 prefix", () => {
  for (const query of ["2001:db8:50::/44", "192.0.2.95:22"]) {
    assertHas(lookup("2001:db8::/40,192.0.2.0/24,4", query), {
      ipv4: "192.0.2.80",
      ipv4Length: 28,
      ceAddress: "2001:db8:50::c000:250:0",
    });
  }
});

test("0.0.0.0/0 with 48 EA bits gives one port, under a prefix that overwrites the identifier's start", () => {
  for (const query of ["203.0.113.255:65535", "2001:db8:cb00:71ff:ffff::/80"]) {
    assertHas(lookup("2001:db8::/32,0.0.0.0/0,48", query), {
      ipv4: "203.0.113.255",
      portRanges: [[65535, 65535]],
      ceAddress: "2001:db8:cb00:71ff:ffff:cb00:71ff:ffff",
    });
  }
  assertHas(lookup("::/0,0.0.0.0/0,0", "255.1.2.3"), { ipv4: "0.0.0.0", ipv4Length: 0, prefix: "::/0" });
});

test("the legacy identifier is one byte to the left, whatever the offset", () => {
  assertHas(lookup(`${RULE},legacy`, PREFIX), {
    ceAddress: "2001:db8:12:3400:c0:2:1200:3400",
    portCount: 252,
  });
  assertHas(lookup(`${RULE},legacy,offset=4`, PREFIX), {
    ceAddress: "2001:db8:12:3400:c0:2:1200:3400",
    portCount: 240,
  });
});

test("a prefix longer than the rule needs keeps its bits, with a warning when a BR would not", () => {
  assert.equal(lookup(RULE, "2001:db8:12:3400::/64").warning, undefined);
  const answer = lookup(RULE, "2001:db8:12:3401::/64");
  assert.equal(answer.ceAddress, "2001:db8:12:3401:0:c000:212:34");
  assert.match(answer.warning, /to 2001:db8:12:3400:0:c000:212:34,/);
  assertHas(lookup(RULE, "2001:db8:12:34ff::99"), { prefix: PREFIX, warning: undefined });
});

test("a provisioned PSID overrides the one in the EA bits, unless it is 0", () => {
  assert.equal(lookup(`${RULE},psid-length=8,psid=0`, PREFIX).psid, 52);
  const answer = lookup(`${RULE},psid=7`, PREFIX);
  assert.equal(answer.psid, 7);
  assert.match(answer.warning, /2001:db8:12:700:/);
});

test("a query without an answer says why", () => {
  for (
    const [query, code, message] of [
      ["192.0.2.18:1023", "not-found", /belongs to nobody: offset 6 excludes ports 0-1023/],
      ["192.0.2.18", "not-found", /shared by 256/],
      ["192.0.3.1:5000", "not-found", /no rule covers/],
      ["2001:db9::/56", "not-found", /no rule covers/],
      ["2001:db8:12::/48", "not-found", /too short.*\/56/],
      ["2001:db8::/32", "not-found", /too short/],
      ["2001:db8:12:3400::1/56", "invalid-input", /host bits/],
      ["192.0.2.18:65536", "invalid-input", /not a port/],
      ["192.0.2.18:", "invalid-input", /not a port/],
      ["example", "invalid-input", /not an address/],
    ]
  ) assert.throws(() => lookup(RULE, query), { code, message }, query);
});

test("the port chooses among the rules of one address, and then a wider rule", () => {
  const rules = [1, 2].map((psid) => `3fff:${psid}::/56,192.0.2.18/32,0,psid-length=8,psid=${psid}`);
  assert.equal(lookup(rules, "192.0.2.18:1028").prefix, "3fff:1::/56");
  assert.equal(lookup(rules, "192.0.2.18:1032").prefix, "3fff:2::/56");
  assert.throws(() => lookup(rules, "192.0.2.18:1232"), /belongs to nobody: no rule has its PSID, 52/);
  assert.equal(lookup([...rules, RULE], "192.0.2.18:1232").prefix, PREFIX);
  assert.throws(() => lookup([RULE, "3fff::/32,192.0.0.0/16,16"], "192.0.2.18:80"), /belongs to nobody/);
});

test("rules that match equally well give no answer, unless they are the same", () => {
  assert.equal(lookup([RULE, `${RULE},fmr`, RULE], PREFIX).psid, 52);
  assert.throws(() => lookup([RULE, "2001:db8::/40,198.51.100.0/24,16"], PREFIX), /two rules match/);
  assert.throws(() => lookup([RULE, "3fff::/40,192.0.2.0/24,16"], "192.0.2.18:1232"), /two rules match/);
});

test("the longest match agrees with trying every rule", () => {
  const nested = fc.uniqueArray(
    fc.tuple(upTo(8), upTo(255)).map(([length, bits]) => ipv4Prefix(bits << 24, length)),
    {
      selector: formatPrefix,
      minLength: 1,
      maxLength: 40,
      size: "max",
    },
  );
  const asIpv6 = ({ address, length }) => ipv6Prefix(BigInt(address) << 96n, length);
  forAll(nested, upTo(255), upTo(8), (prefixes, bits, length) => {
    const ruleOf = (prefix) => `${formatPrefix(asIpv6(prefix))},${formatPrefix(prefix)},0`;
    const domain = createMapDomain(prefixes.map(ruleOf));
    const [address, prefix] = [ipv4Prefix(bits << 24, 32), ipv4Prefix(bits << 24, length)];
    for (
      const [asked, query] of [[address, formatIpv4(address.address)], [prefix, formatPrefix(asIpv6(prefix))]]
    ) {
      const [best] = prefixes.filter((rule) => contains(rule, asked)).sort((a, b) => b.length - a.length);
      if (best) assert.equal(domain.lookup(query).rule, ruleOf(best));
      else assert.throws(() => domain.lookup(query), { code: "not-found" });
    }
  });
});

test("forward agrees with RFC 7597's figures done on strings of bits, and reverse agrees with forward", () => {
  const bitsOf = (value, width) => value.toString(2).padStart(width, "0");
  forAll(anyRuleSpec, evenIpv6, upTo(0xffff), fc.boolean(), (spec, random, pick, legacy) => {
    const domain = createMapDomain([formatRuleSpec({ ...spec, legacy })]);
    const ea = bitsOf(random, 128).slice(0, spec.eaLength);
    const prefix = bitsOf(spec.ipv6Prefix.address, 128).slice(0, spec.ipv6Prefix.length) + ea;
    const addressAndPsid = bitsOf(spec.ipv4Prefix.address, 32).slice(0, spec.ipv4Prefix.length) + ea;
    const ipv4 = addressAndPsid.slice(0, 32).padEnd(32, "0");
    const psid = spec.psid ?? parseInt(`0${addressAndPsid.slice(32)}`, 2);
    const identifier = `${ipv4}${bitsOf(psid, 16)}${legacy ? "00000000" : ""}`.padStart(128, "0");

    const { query, ...forward } = domain.lookup(
      `${formatIpv6(BigInt(`0b${prefix.padEnd(128, "0")}`))}/${prefix.length}`,
    );
    assert.equal(forward.prefix, query);
    assert.equal(bitsOf(parseIpv4(forward.ipv4), 32), ipv4);
    assert.equal(forward.psid, psid);
    assert.equal(bitsOf(parseIpv6(forward.ceAddress), 128), prefix + identifier.slice(prefix.length));

    const [first, last] = forward.portRanges[pick % forward.portRanges.length];
    const port = first + pick % (last - first + 1);
    for (const back of [`${forward.ipv4}:${port}`, forward.ceAddress]) {
      assert.deepEqual(domain.lookup(back), { query: back, ...forward });
    }
  });
});

test("every layout's port sets partition the ports that its offset does not exclude", () => {
  for (let offset = 0; offset <= 15; offset++) {
    for (let psidLength = 0; offset + psidLength <= 16; psidLength++) {
      const layout = { offset, psidLength };
      const sets = Array.from({ length: 2 ** psidLength }, (_, psid) => portRanges(layout, psid));
      const excluded = offset > 0 && psidLength > 0 ? 2 ** (16 - offset) : 0;
      assert.ok(
        countOwners(sets).every((owners, port) => owners === (port < excluded ? 0 : 1)),
        `${offset}, ${psidLength}`,
      );
      assert.equal(portCount(layout) * sets.length, 65536 - excluded);
      for (const port of [0, Math.max(0, excluded - 1), excluded, 40503, 65535]) {
        const psid = psidOfPort(layout, port);
        assert.ok(port < excluded ? psid === NO_PSID : holds(sets[psid], port));
      }
    }
  }
});
