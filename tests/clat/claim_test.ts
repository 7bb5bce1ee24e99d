import assert from "node:assert/strict";
import { test } from "node:test";
import { Claim } from "../../lib/xlat/clat/claim.ts";

/** The whole seconds at which each address goes on trial, on a link where a neighbour has all but `free`. */
function trials(propose, free = () => false) {
  const tried = [];
  let now = 0;
  const netlink = {
    requestEach: () => new Map(),
    request: () => tried.push([Math.floor(now / 1000), claim.address]),
    // The kernel removes a duplicate.
    dump: () => free(claim.address, now) ? [{ device: 2, address: claim.address, flags: 0 }] : [],
  };
  const claim = new Claim(
    netlink,
    { link: { index: 2, name: "eth0", hasNeighbours: true }, propose },
    () => {},
  );
  for (; now < 45_000; now += 100) claim.advance(now);
  return { tried, claim };
}

test("three addresses are tried at once, and then one of them every 10 seconds (RFC 7217 section 6)", () => {
  const { tried, claim } = trials(BigInt);
  assert.deepEqual(tried, [[0, 0n], [0, 1n], [0, 2n], [10, 0n], [20, 1n], [30, 2n], [40, 0n]]);
  assert.ok(claim.isRefused);
});

test("an address that the user chose is tried every 10 seconds, until the neighbour gives it up", () => {
  const { tried, claim } = trials(() => 7n, (_, now) => now > 15_000);
  assert.deepEqual([tried, claim.state], [[[0, 7n], [10, 7n], [20, 7n]], "held"]);
});
