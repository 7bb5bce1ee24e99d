import assert from "node:assert/strict";
import { test } from "node:test";
import {
  formatIpv4,
  formatIpv6,
  parseIpv4,
  parseIpv6,
  tryParseIpv4,
  tryParseIpv6,
} from "../../lib/ip/address.ts";
import { contains, formatPrefix, parsePrefix } from "../../lib/ip/prefix.ts";
import { isGlobalIpv4 } from "../../lib/ip/special_addresses.ts";
import { anyIpv4, anyIpv6, forAll } from "../support/property.ts";

test("addresses survive formatting and parsing", () => {
  forAll(anyIpv4, (address) => parseIpv4(formatIpv4(address)) === address);
  forAll(anyIpv6, (address) => parseIpv6(formatIpv6(address).toUpperCase()) === address);
});

test("IPv6 text agrees with the runtime's URL parser", () => {
  forAll(anyIpv6, anyIpv4, (bits, zeroGroups) => {
    const groups = (bits | 1n << 127n).toString(16).match(/.{4}/g);
    const text = groups.map((group, index) => index > 0 && zeroGroups >> index & 1 ? "0000" : group).join(
      ":",
    );
    assert.equal(`[${formatIpv6(parseIpv6(text))}]`, new URL(`http://[${text}]`).host);
  });
});

test("RFC 5952 section 4.2 decides where :: goes", () => {
  assert.equal(formatIpv6(parseIpv6("2001:db8:0:1:1:1:1:1")), "2001:db8:0:1:1:1:1:1");
  assert.equal(formatIpv6(parseIpv6("2001:0:0:1:0:0:0:1")), "2001:0:0:1::1");
  assert.equal(formatIpv6(parseIpv6("2001:db8:0:0:1:0:0:1")), "2001:db8::1:0:0:1");
  assert.equal(formatIpv6(0n), "::");
});

test("a dotted tail means the last 32 bits and nothing more", () => {
  assert.equal(parseIpv6("::1.2.3.4"), 0x01020304n);
  assert.equal(formatIpv6(parseIpv6("64:ff9b::192.0.2.33")), "64:ff9b::c000:221");
});

test("forms that other programs read differently are refused", () => {
  for (const text of ["1.2.3", "010.0.0.1", "0x7f.0.0.1", "2130706433", "256.0.0.1", "1.2.3.4\n", ""]) {
    assert.equal(tryParseIpv4(text), undefined, text);
  }
  const ipv6 = [
    "fe80::1%eth0",
    "1::2::3",
    "::00001",
    "::01.2.3.4",
    "1:2:3:4:5:6:7",
    ":::",
    "1.2.3.4",
    ":1::",
    "1::2:",
  ];
  for (const text of [...ipv6, "1:2:3:4:5:6:7:8:9", "1:2:3:4::5:6:7:8"]) {
    assert.equal(tryParseIpv6(text), undefined, text);
  }
});

test("prefixes refuse host bits and name the prefix that was meant", () => {
  assert.throws(() => parsePrefix("192.0.2.1/24"), { remedy: /192\.0\.2\.0\/24/ });
  assert.throws(() => parsePrefix("2001:db8::1/64"), { remedy: /2001:db8::\/64/ });
  assert.throws(() => parsePrefix("192.0.2.0/33"), /prefix length/);
  assert.equal(formatPrefix(parsePrefix("192.0.2.1")), "192.0.2.1/32");
  assert.ok(contains(parsePrefix("0.0.0.0/0"), parsePrefix("255.255.255.255")));
  assert.ok(!contains(parsePrefix("::/0"), parsePrefix("0.0.0.0/0")));
});

test("global IPv4 addresses end exactly where the special ranges begin", () => {
  const isGlobal = (text) => isGlobalIpv4(parseIpv4(text));
  assert.deepEqual(
    ["8.8.8.8", "172.15.255.255", "172.32.0.0", "100.128.0.0", "192.0.0.9"].filter((a) => !isGlobal(a)),
    [],
  );
  assert.deepEqual(
    ["10.0.0.1", "172.31.255.255", "100.64.0.0", "192.0.2.1", "255.255.255.255"].filter(isGlobal),
    [],
  );
});
