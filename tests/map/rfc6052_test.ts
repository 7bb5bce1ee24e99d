import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { parseIpv4, parseIpv6 } from "../../lib/ip/address.ts";
import { ipv6Prefix } from "../../lib/ip/prefix.ts";
import { EmbeddingPrefix, parseTranslationPrefix } from "../../lib/map/rfc6052.ts";
import { anyIpv4, anyIpv6, forAll } from "../support/property.ts";

test("the examples of RFC 6052 section 2.4, both ways", () => {
  for (
    const [text, embedded] of Object.entries({
      "2001:db8::/32": "2001:db8:c000:221::",
      "2001:db8:100::/40": "2001:db8:1c0:2:21::",
      "2001:db8:122::/48": "2001:db8:122:c000:2:2100::",
      "2001:db8:122:300::/56": "2001:db8:122:3c0:0:221::",
      "2001:db8:122:344::/64": "2001:db8:122:344:c0:2:2100::",
      "2001:db8:122:344::/96": "2001:db8:122:344::192.0.2.33",
      "64:ff9b::/96": "64:ff9b::192.0.2.33",
    })
  ) {
    const prefix = new EmbeddingPrefix(parseTranslationPrefix(text));
    assert.equal(prefix.embed(parseIpv4("192.0.2.33")), parseIpv6(embedded), text);
    assert.equal(prefix.extract(parseIpv6(embedded)), parseIpv4("192.0.2.33"), text);
    assert.equal(prefix.extract(parseIpv6("3fff::1")), undefined);
  }
});

test("extraction undoes embedding, whatever the suffix holds", () => {
  forAll(anyIpv6, fc.constantFrom(32, 40, 48, 56, 64), anyIpv4, (bits, length, address) => {
    const prefix = new EmbeddingPrefix(ipv6Prefix(bits, length));
    const suffix = BigInt.asUintN(88 - length, bits);
    return prefix.extract(prefix.embed(address) | suffix) === address;
  });
});

test("other lengths and a set reserved octet are refused", () => {
  assert.throws(() => parseTranslationPrefix("2001:db8::/80"), /\/80/);
  assert.throws(() => parseTranslationPrefix("2001:db8:0:0:100::/96"), /bits 64 to 71/);
});

test("a multicast or link-local prefix is refused", () => {
  for (const prefix of ["ff9b:db8::/40", "fe80::/96"]) {
    assert.throws(() => parseTranslationPrefix(prefix), /multicast or link-local/);
  }
});
