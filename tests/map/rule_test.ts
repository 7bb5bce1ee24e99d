import assert from "node:assert/strict";
import { test } from "node:test";
import { createRule } from "../../lib/map/rule.ts";
import { formatRule, parseRule } from "../../lib/map/rule_text.ts";
import { forAll } from "../support/property.ts";
import { anyRuleSpec } from "./arbitraries.ts";

test("a rule survives formatting and parsing", () => {
  forAll(anyRuleSpec, (spec) => {
    const rule = createRule(spec);
    assert.deepEqual(parseRule(formatRule(rule)), rule);
  });
});

test("a rule may be typed with spaces, capitals and a hexadecimal PSID", () => {
  assert.equal(
    formatRule(
      parseRule(" 2001:DB8::/56, 192.0.2.1, 0, PSID = 0x34, Psid_Length=8, Offset=6, FMR, legacy=no,"),
    ),
    "2001:db8::/56,192.0.2.1/32,0,psid-length=8,psid=52,fmr",
  );
});

test("an inconsistent rule is refused with its reason", () => {
  for (
    const [rule, reason] of Object.entries({
      "2001:db8::/40,192.0.2.0/24,19": /offset 6 plus PSID length 11 is over/,
      "2001:db8::/40,192.0.2.0/24,16,offset=9": /offset 9 plus PSID length 8 is over/,
      "2001:db8::/40,192.0.2.0/24,25,offset=0": /PSID of 17 bits/,
      "2001:db8::/40,0.0.0.0/0,49": /EA bits "49"/,
      "2001:db8::/120,192.0.2.0/24,16": /over the 128 bits/,
      "2001:db8::1/40,192.0.2.0/24,16": /host bits/,
      "2001:db8::/40,192.0.2.1/24,16": /host bits/,
      "2001:db8::/40,192.0.2.0,8": /no prefix length/,
      "2001:db8::,192.0.2.0/24,0": /no prefix length/,
      "2001:db8::/40,192.0.2.0/24,16,psid-length=6": /contradicts the EA bits/,
      "2001:db8::/56,192.0.2.1/32,0,psid=3": /no length/,
      "2001:db8::/56,192.0.2.1/32,0,psid-length=8": /neither the EA bits nor the rule/,
      "2001:db8::/56,192.0.2.1/32,0,psid-length=4,psid=16": /does not fit in 4 bits/,
      "2001:db8::/56,192.0.2.0/24,0,psid-length=4,psid=1": /cannot share/,
      "2001:db8::/40,192.0.2.0/24,16,ofset=4": /not an option/,
      "2001:db8::/40,192.0.2.0/24,16,offset=4,offset=6": /twice/,
      "2001:db8::/40,192.0.2.0/24,16,offset": /offset ""/,
      "2001:db8::/40,192.0.2.0/24,16,fmr=perhaps": /neither true nor false/,
      "2001:db8::/40,192.0.2.0/24": /is not a rule/,
    })
  ) assert.throws(() => parseRule(rule), { code: "invalid-input", message: reason }, rule);
});
