import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { formatIpv4, ipv6FromWords, ipv6ToWords, parseIpv4, parseIpv6 } from "../../lib/ip/address.ts";
import { ipv4Prefix, ipv6Prefix } from "../../lib/ip/prefix.ts";
import { buildEamTable, EamTable, formatEam, parseEam } from "../../lib/map/eam.ts";
import { parseEamFile } from "../../lib/map/eam_file.ts";
import { anyIpv4, anyIpv6, forAll } from "../support/property.ts";

const tableOf = (eams) => new EamTable(buildEamTable(eams, (index) => `line ${index + 1}`));

function toIpv6(table, ipv4) {
  const pair = { ipv4: ipv4 | 0, ipv6: new Int32Array(4) };
  return table.toIpv6(pair) ? ipv6FromWords(pair.ipv6) : undefined;
}

function toIpv4(table, ipv6) {
  const pair = { ipv4: 0, ipv6: ipv6ToWords(ipv6) };
  return table.toIpv4(pair) ? pair.ipv4 >>> 0 : undefined;
}

test("a suffix follows the IPv6 prefix directly, as in RFC 7757's examples", () => {
  const table = tableOf([
    "192.0.2.1=2001:db8:aaaa::",
    "192.0.2.16/28=2001:db8:cccc::/124",
    "192.0.2.128/26=2001:db8:dddd::/64",
    "192.0.2.192/29=2001:db8:eeee:8::/62",
    "192.0.2.224/31=64:ff9b::/127",
  ].map(parseEam));
  for (
    const [ipv4, ipv6] of Object.entries({
      "192.0.2.1": "2001:db8:aaaa::",
      "192.0.2.24": "2001:db8:cccc::8",
      "192.0.2.152": "2001:db8:dddd:0:6000::",
      "192.0.2.191": "2001:db8:dddd:0:fc00::",
      "192.0.2.195": "2001:db8:eeee:9:8000::",
      "192.0.2.225": "64:ff9b::1",
    })
  ) {
    assert.equal(toIpv6(table, parseIpv4(ipv4)), parseIpv6(ipv6), ipv4);
    assert.equal(formatIpv4(toIpv4(table, parseIpv6(ipv6))), ipv4);
  }
  assert.equal(toIpv6(table, parseIpv4("192.0.2.248")), undefined);
});

test("any pair of lengths agrees with plain big-number arithmetic", () => {
  forAll(anyIpv4, anyIpv6, fc.nat(32), fc.nat(128), (address, bits, length4, wanted6) => {
    const eam = {
      ipv4: ipv4Prefix(address, length4),
      ipv6: ipv6Prefix(bits, Math.min(wanted6, 96 + length4)),
    };
    const spare = 96 + length4 - eam.ipv6.length;
    const expected = eam.ipv6.address | BigInt(address - eam.ipv4.address) << BigInt(spare);
    assert.deepEqual(parseEam(formatEam(eam)), eam);
    assert.equal(toIpv6(tableOf([eam]), address), expected);
    assert.equal(toIpv4(tableOf([eam]), expected | BigInt.asUintN(spare, bits)), address);
  });
});

test("overlapping mappings are allowed, and the longest wins", () => {
  const table = tableOf(["0.0.0.0/0=2001:db8:ff00::/40", "198.51.100.64=2001:db8::abcd"].map(parseEam));
  assert.equal(toIpv6(table, parseIpv4("198.51.100.64")), parseIpv6("2001:db8::abcd"));
  assert.equal(toIpv6(table, parseIpv4("198.51.100.65")), parseIpv6("2001:db8:ffc6:3364:4100::"));
});

test("one prefix may not map to two, though a mapping may be repeated", () => {
  const conflict = (...texts) => () => tableOf(texts.map(parseEam));
  assert.throws(
    conflict("192.0.2.1=::a", "192.0.2.2=::b", "192.0.2.1=::c"),
    /line 3: 192\.0\.2\.1\/32 .*line 1/,
  );
  assert.throws(conflict("192.0.2.1=::a", "192.0.2.2=::a"), /line 2: ::a\/128/);
  assert.equal(toIpv6(conflict("192.0.2.1=::a", "192.0.2.1=::a")(), parseIpv4("192.0.2.1")), 10n);
  assert.throws(() => parseEam("192.0.2.0/24=2001:db8::/121"), { remedy: /\/120 or shorter/ });
});

test("a mapping file may be lines or a table, in either order", async () => {
  for (
    const text of [
      "# web servers\n\n192.0.2.1=2001:db8::1  # first\n192.0.2.8/29 = 2001:DB8::8/125\n",
      "2001:db8::1   192.0.2.1\n2001:db8::8/125\t192.0.2.8/29",
      "Our mappings;;\n;;\nName;IPv6;IPv4\nweb;2001:db8::1;192.0.2.1\nmail;2001:db8::8/125;192.0.2.8/29\n",
      '[{"ipv4": "192.0.2.1", "ipv6": "2001:db8::1"}, {"ipv4": "192.0.2.8/29", "ipv6": "2001:db8::8/125"}]',
    ]
  ) {
    const eams = (await parseEamFile(text, "f")).map(formatEam);
    assert.deepEqual(eams, ["192.0.2.1/32=2001:db8::1/128", "192.0.2.8/29=2001:db8::8/125"], text);
  }
});

test("a bad line of a mapping file is named, also when it is the first", async () => {
  await assert.rejects(parseEamFile("192.0.2.1=::1\n\n192.0.2.2\n", "f"), /f line 3: "192.0.2.2"/);
  await assert.rejects(
    parseEamFile("192.0.2=2001:db8::1\n192.0.2.2=2001:db8::2", "f"),
    /f line 1: "192.0.2"/,
  );
  await assert.rejects(parseEamFile("\n", "f"), /f is empty/);
  assert.deepEqual(await parseEamFile("# none yet\n", "f"), []);
  await assert.rejects(parseEamFile("hello world\n", "f"), /f line 1/);
});
