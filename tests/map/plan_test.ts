import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { contains, formatPrefix, parsePrefix } from "../../lib/ip/prefix.ts";
import { createMapDomain, planMapDomain } from "../../lib/map/api.ts";
import { portCount } from "../../lib/map/port_set.ts";
import { findOverlap } from "../../lib/map/rule_table.ts";
import { parseRule } from "../../lib/map/rule_text.ts";
import { forAll } from "../support/property.ts";
import { upTo } from "./arbitraries.ts";

const REQUEST = { ipv4: ["192.0.2.0/24"], ipv6: "2001:db8::/40", delegatedLength: 56, minPorts: 252 };

test("the plan for RFC 7597's example domain is its rule", () => {
  assert.deepEqual(planMapDomain(REQUEST).rules, [{
    rule: "2001:db8::/40,192.0.2.0/24,16",
    subscribers: 65536,
  }]);
  assert.equal(planMapDomain({ ...REQUEST, minPorts: 253 }).portCount, 504);
  assert.equal(planMapDomain({ ...REQUEST, minPorts: 40000 }).sharingRatio, 1);
});

test("what does not fit is named, and each way out that is offered works", () => {
  const request = { ...REQUEST, ipv4: ["192.0.2.0/24", "198.51.100.0/25"] };
  assert.throws(() => planMapDomain(request), {
    code: "not-found",
    message: /98304 subscribers.*only 65536/,
    remedy: /block of \/39, or delegate \/57 prefixes, or ask for 504 ports/,
  });
  assert.equal(planMapDomain({ ...request, ipv6: "2001:db8::/39" }).subscribers, 98304);
  assert.equal(planMapDomain({ ...request, delegatedLength: 57 }).subscribers, 98304);
  assert.equal(planMapDomain({ ...request, minPorts: 504 }).subscribers, 49152);
  assert.throws(() => planMapDomain({ ...REQUEST, delegatedLength: 32 }), /\/32 does not fit/);
  assert.throws(() => planMapDomain({ ...REQUEST, ipv4: ["192.0.2.0/24", "192.0.2.128/25"] }), /overlap/);
  assert.throws(() => planMapDomain({ ...REQUEST, minPorts: 65537 }), /fewest ports/);
});

test("a plan tiles its IPv6 block, and shares as widely as the fewest ports allow", () => {
  const lengths = fc.array(upTo(16), { minLength: 1, maxLength: 6 });
  forAll(lengths, upTo(15), fc.integer({ min: 1, max: 65536 }), (sizes, offset, minPorts) => {
    const ipv4 = sizes.map((size, index) => `10.${index}.0.0/${32 - size}`);
    const plan = planMapDomain({ ipv4, ipv6: "3fff::/20", delegatedLength: 56, minPorts, offset });
    const rules = plan.rules.map(({ rule }) => parseRule(rule));
    const tiles = [...rules.map((rule) => rule.ipv6Prefix), ...plan.unusedIpv6.map(parsePrefix)];
    assert.equal(findOverlap(tiles, (tile) => tile), undefined);
    assert.ok(tiles.every((tile) => contains(parsePrefix("3fff::/20"), tile)));
    assert.equal(tiles.reduce((sum, tile) => sum + 2 ** (56 - tile.length), 0), 2 ** 36);
    assert.deepEqual(rules.map((rule) => formatPrefix(rule.ipv4Prefix)).sort(), ipv4);

    const answer = createMapDomain(plan.rules.map(({ rule }) => rule)).lookup("10.0.0.0:65535");
    assert.ok(
      answer.prefix.endsWith("/56") && answer.portCount === plan.portCount && plan.portCount >= minPorts,
    );
    assert.ok(
      offset + plan.psidLength === 16 || portCount({ offset, psidLength: plan.psidLength + 1 }) < minPorts,
    );
  });
});
