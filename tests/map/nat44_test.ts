import assert from "node:assert/strict";
import { test } from "node:test";
import { formatIpv4 } from "../../lib/ip/address.ts";
import { createNat44Domain } from "../../lib/map/api.ts";
import { formatBinary } from "../../lib/map/bits.ts";
import { forAll } from "../support/property.ts";
import { countOwners, holds, upTo } from "./arbitraries.ts";

const MASKED = "10.0.0.0/16,192.0.2.0/24,mask=00111111";
const lookup = (rule, query) => createNat44Domain([rule].flat()).lookup(query);

test("figure 4: a contiguous port set", () => {
  const { psid, external, portRanges } = lookup("10.0.0.0/19,192.0.2.0/24", "10.0.0.61");
  assert.deepEqual([psid, external, portRanges], [29, "192.0.2.1", [[59392, 61439]]]);
});

test("figure 5: a mask makes it discontiguous", () => {
  const { psid, portCount, portRanges } = lookup(MASKED, "10.0.1.47");
  assert.deepEqual([psid, portCount], [0b00101111, 1024]);
  assert.deepEqual(portRanges, [[12032, 12287], [28416, 28671], [44800, 45055], [61184, 61439]]);
  assert.equal(lookup(MASKED, "192.0.2.1:61439").internal, "10.0.1.47");
});

test("section 9: a /18 and a /19 with five bits of PSID", () => {
  const rules = ["10.0.0.0/13,198.18.0.0/18", "10.128.0.0/14,198.19.0.0/19"];
  assert.equal(lookup(rules, "198.18.63.255:65535").internal, "10.7.255.255");
  assert.equal(lookup(rules, "10.131.255.255").external, "198.19.31.255");
  assert.equal(lookup(rules, "10.128.0.1").psidLength, 5);
});

test("the two directions agree under any mask", () => {
  forAll(
    upTo(16),
    upTo(0xffff),
    upTo(15),
    upTo(2 ** 31 - 1),
    upTo(65535),
    (psidLength, bits, spare, host, port) => {
      const internalLength = 1 + spare;
      const mask = psidLength > 0 ? `,mask=${formatBinary(bits % 2 ** psidLength, psidLength)}` : "";
      const rule = `0.0.0.0/${internalLength},128.0.0.0/${internalLength + psidLength}${mask}`;
      const external = formatIpv4(2 ** 31 + host % 2 ** (32 - internalLength - psidLength));
      const answer = lookup(rule, `${external}:${port}`);
      assert.deepEqual(lookup(rule, answer.internal), { ...answer, query: answer.internal });
      assert.equal(answer.external, external);
      assert.ok(holds(answer.portRanges, port));
      assert.equal(
        answer.portRanges.reduce((sum, [first, last]) => sum + last - first + 1, 0),
        answer.portCount,
      );
    },
  );
});

test("the PSIDs within a mask partition the ports", () => {
  for (let mask = 0; mask < 32; mask++) {
    const domain = createNat44Domain([`10.0.0.0/27,192.0.2.1/32,mask=${formatBinary(mask, 5)}`]);
    const psids = Array.from({ length: 32 }, (_, psid) => psid).filter((psid) => (psid & mask) === psid);
    assert.ok(
      countOwners(psids.map((psid) => domain.lookup(`10.0.0.${psid}`).portRanges)).every((owners) =>
        owners === 1
      ),
    );
  }
});

test("a set that would not work is flagged", () => {
  assert.match(lookup(MASKED, "10.0.1.239").warning, /replies go to 10\.0\.1\.47/);
  assert.match(lookup(MASKED, "10.0.1.3").warning, /system ports/);
  assert.equal(lookup(MASKED, "10.0.1.4").warning, undefined);
});

test("bad rules and unanswerable queries give their reason", () => {
  for (
    const [rule, query, reason] of [
      ["192.0.2.0/24,10.0.0.0/16", "", /PSID of -8 bits/],
      ["10.0.0.0/8,192.0.2.0/25", "", /PSID of 17 bits/],
      ["10.0.0.0/16,192.0.2.0/24,mask=1111", "", /8 binary digits/],
      [[MASKED, "10.0.128.0/17,198.51.100.0/24"], "", /overlap/],
      [MASKED, "10.0.1.47:80", /outside the port set/],
      [MASKED, "192.0.2.1", /only the port/],
      [MASKED, "203.0.113.1:5000", /no rule covers/],
    ]
  ) assert.throws(() => lookup(rule, query), reason);
});
