import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { ipv6ToWords } from "../../lib/ip/address.ts";
import { contains, ipv4Prefix, ipv6Prefix } from "../../lib/ip/prefix.ts";
import { buildPrefixTable, PrefixTable } from "../../lib/ip/prefix_table.ts";
import { anyIpv6, forAll } from "../support/property.ts";

test("a lookup finds what a linear search for the longest prefix finds", () => {
  const nearby = fc.array(fc.tuple(fc.nat(127), fc.nat(128)), { maxLength: 40 });
  forAll(anyIpv6, nearby, (base, changes) => {
    const addresses = changes.map(([bit]) => base ^ (1n << BigInt(bit)));
    const prefixes = changes.map(([, length], index) => ipv6Prefix(addresses[index], length));
    const table = new PrefixTable(buildPrefixTable(prefixes));
    for (const address of [base, ...addresses]) {
      const matches = prefixes.filter((prefix) => contains(prefix, ipv6Prefix(address, 128)));
      const longest = matches.sort((a, b) => b.length - a.length)[0];
      assert.equal(table.lookup(...ipv6ToWords(address)), prefixes.indexOf(longest));
    }
  });
});

test("100,000 prefixes are all found, however regular their spacing", () => {
  for (const step of [1, 256, 32768]) {
    const prefixes = Array.from({ length: 100_000 }, (_, index) => ipv4Prefix(index * step, 32));
    const table = new PrefixTable(buildPrefixTable(prefixes));
    assert.ok(prefixes.every(({ address }, index) => table.lookup(address, 0, 0, 0) === index));
    assert.equal(table.lookup(-1, 0, 0, 0), -1);
  }
});
