import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { formatIpv4 } from "../../lib/ip/address.ts";
import { formatPrefix, ipv6Prefix } from "../../lib/ip/prefix.ts";
import { createSuffixDomain, extractIpv4 } from "../../lib/map/api.ts";
import { anyIpv4, forAll } from "../support/property.ts";
import { countOwners, evenIpv6, holds, upTo } from "./arbitraries.ts";

const node = (sharing, query = "192.0.2.33") => createSuffixDomain("2001:db8::/32", sharing).lookup(query);

test("section 2.1's example: node 5 of 128", () => {
  const ports = node({ ratio: 128, index: 5 }).portRanges.map(([port]) => port);
  assert.deepEqual(ports.slice(0, 8), [5, 133, 261, 389, 517, 645, 773, 901]);
  assert.equal(ports.at(-1), 65413);
  assert.equal(node({ ratio: 128 }, "192.0.2.33:65413").index, 5);
});

test("figure 4: each ratio's suffixes, whose port sets partition the ports", () => {
  const lastSuffixes = "0000 1001 2003 3007 400f 501f 603f 707f 80ff 91ff a3ff b7ff cfff".split(" ");
  lastSuffixes.forEach((suffix, bits) => {
    const ratio = 2 ** bits;
    const nodes = Array.from({ length: ratio }, (_, index) => node({ ratio, index }));
    assert.deepEqual([nodes[0].suffix, nodes.at(-1).suffix], [`${suffix[0]}000`, suffix]);
    assert.equal(nodes[0].portCount, 65536 / ratio);
    assert.ok(countOwners(nodes.map(({ portRanges }) => portRanges)).every((owners) => owners === 1));
  });
});

test("the suffix directly follows the IPv4 address and the reserved octet", () => {
  for (
    const [prefix, ipv6] of Object.entries({
      "2001:db8::/32": "2001:db8:c000:221:70:500::",
      "2001:db8:100::/40": "2001:db8:1c0:2:21:7005::",
      "2001:db8:122::/48": "2001:db8:122:c000:2:2170:500:0",
      "2001:db8:122:300::/56": "2001:db8:122:3c0:0:221:7005:0",
      "2001:db8:122:344::/64": "2001:db8:122:344:c0:2:2170:500",
    })
  ) assert.equal(createSuffixDomain(prefix, { ratio: 128 }).lookup("192.0.2.33:133").ipv6, ipv6);
});

test("the two directions agree, and the address stays an RFC 6052 one", () => {
  forAll(
    evenIpv6,
    fc.constantFrom(32, 40, 48, 56, 64),
    anyIpv4,
    upTo(12),
    upTo(65535),
    (bits, length, ipv4, log, port) => {
      // With its first bit clear, a prefix is neither multicast nor link-local.
      const prefix = formatPrefix(ipv6Prefix(bits >> 1n, length));
      const answer = createSuffixDomain(prefix, { ratio: 2 ** log }).lookup(`${formatIpv4(ipv4)}:${port}`);
      assert.deepEqual(createSuffixDomain(prefix).lookup(answer.ipv6), { ...answer, query: answer.ipv6 });
      assert.equal(extractIpv4(prefix, answer.ipv6), formatIpv4(ipv4));
      assert.ok(holds(answer.portRanges, port));
    },
  );
});

test("what the draft does not define is refused", () => {
  assert.throws(() => createSuffixDomain("64:ff9b::/96"), /no room/);
  for (
    const [sharing, query, reason] of [
      [{ ratio: 100 }, "192.0.2.33:1", /power of two/],
      [{ ratio: 8192 }, "192.0.2.33:1", /power of two/],
      [{ ratio: 4, index: 4 }, "192.0.2.33", /no node 4/],
      [{}, "192.0.2.33:1", /sharing ratio/],
      [{ ratio: 4 }, "192.0.2.33", /shared by 4/],
      [{ ratio: 4, index: 2 }, "192.0.2.33:5", /index 1, not 2/],
      [{ ratio: 64 }, "2001:db8:c000:221:70:500::", /ratio 128, not 64/],
      [{}, "2001:db8:c000:221:d0::", /ratio over 4096/],
      [{}, "2001:db8:c000:221:10:200::", /node 2 among 2/],
      [{}, "2001:db8:c000:221:70:500:0:1", /after its suffix/],
      [{}, "3fff::1", /outside/],
    ]
  ) assert.throws(() => node(sharing, query), reason);
});
