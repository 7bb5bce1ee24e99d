import assert from "node:assert/strict";
import { isIPv6 } from "node:net";
import { test } from "node:test";
import fc from "fast-check";
import { formatIpv6, parseIpv6, tryParseIpv6 } from "../../lib/ip/address.ts";
import { forAll } from "../support/property.ts";

test("IPv6 text is accepted exactly when node:net accepts it", () => {
  const group = fc.constantFrom("0", "0", "1", "db8", "FFFF", "00a0", "", "", "12345", "g", "1.2.3.4");
  forAll(fc.array(fc.array(group, { maxLength: 10, size: "max" }), { minLength: 50 }), (candidates) => {
    for (const text of candidates.map((groups) => groups.join(":"))) {
      assert.equal(tryParseIpv6(text) !== undefined, isIPv6(text), text);
    }
  });
});

test("every pattern of zero groups is written as the URL standard writes it, and read back", () => {
  for (let pattern = 0; pattern < 256; pattern++) {
    const text = Array.from({ length: 8 }, (_, index) => pattern >> index & 1 ? `a0${index}` : "0").join(":");
    const short = formatIpv6(parseIpv6(text));
    assert.equal(`[${short}]`, new URL(`http://[${text}]`).host);
    assert.equal(
      parseIpv6(short),
      BigInt(`0x${text.split(":").map((group) => group.padStart(4, "0")).join("")}`),
    );
  }
});
