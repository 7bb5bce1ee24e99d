import assert from "node:assert/strict";
import { test } from "node:test";
import { embedded, HOST, Nat, SERVER } from "../nat64/fixture.ts";
import { filler, ipv6, slice, udp } from "../support/packets.ts";

const FLOW = { from: HOST, to: embedded(SERVER) };
const first = (tos = 0) => ipv6({ ...FLOW, tos, fragment: { more: true } }, slice(udp(filler(24)), 0, 16));
const last = (tos = 0) => ipv6({ ...FLOW, tos, fragment: { offset: 16 } }, slice(udp(filler(24)), 16));

test("a congestion mark on any fragment is kept, unless the sender does not use ECN", () => {
  const nat = new Nat();
  const joined = (...fragments) => {
    const { packets, counter } = fragments.map((fragment) => nat.send(fragment)).at(-1);
    return packets[0]?.[1] ?? counter;
  };
  assert.equal(joined(first(0x2a), last(0x2a)), 0x2a);
  assert.equal(joined(first(0x2a), last(0x2b)), 0x2b);
  assert.equal(joined(last(0x2b), first(0x29)), 0x2b);
  assert.equal(joined(first(0x28), last(0x2b)), "dropBadFragment");
  assert.equal(joined(first(0x28), last(0x28)), 0x28);
});

test("fragments wait for as long as is set", () => {
  for (const fragmentTimeout of [2, 60]) {
    const nat = new Nat({ settings: { fragmentTimeout } });
    const after = (seconds) => {
      nat.send(first());
      nat.wait(seconds);
      return nat.send(last()).counter;
    };
    assert.deepEqual([after(fragmentTimeout - 0.1), after(fragmentTimeout + 0.1)], [
      "packets6to4",
      "fragmentsHeld",
    ]);
  }
});
