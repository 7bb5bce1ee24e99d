import assert from "node:assert/strict";
import { test } from "node:test";
import { DhcpLeases } from "../../lib/igd/dhcp_leases.ts";
import { ALICE, BOB } from "./fixture.ts";

const alice = "1798138000 52:54:00:00:00:0a 192.168.1.10 alice 01:52:54:00:00:00:0a\n";
const bob = "0 52:54:00:00:00:0b 192.168.1.11 * *\n";
const ipv6 =
  "duid 00:01:00:01:32:c0:11:22:52:54:00:00:00:01\n1798138000 10 2001:db8::5 * 00:03:00:01:52:54\n";

function endsOf(...texts) {
  const leases = new DhcpLeases();
  return texts.map((text) => [...leases.follow(text)]);
}

test("a lease ends once when it stays missing, and not when the file is caught half written", () => {
  assert.deepEqual(endsOf(alice + bob + ipv6, bob, bob, bob), [[], [], [ALICE], []]);
  const whole = alice + bob;
  assert.deepEqual(endsOf(whole, "", whole, whole.slice(0, 60), whole, "", whole).flat(), []);
});

test("an address with a new holder ends at once, and a renewal or a new card under one identifier does not", () => {
  const stranger = bob.replace(":0b", ":0c");
  assert.deepEqual(endsOf(bob, stranger, stranger), [[], [BOB], []]);
  assert.deepEqual(endsOf(bob, "", stranger), [[], [], [BOB]]);
  assert.deepEqual(endsOf(alice, alice.replace("000 52", "999 54")), [[], []]);
});

test("another kind of file is refused by its line, and ends no lease", () => {
  const leases = new DhcpLeases();
  leases.follow(bob);
  for (const line of ["lease 192.168.1.11 {", "192.168.1.11,52:54:00:00:00:0b,,3600"]) {
    assert.throws(() => leases.follow(`\n${line}\n`), /line 2 is not a lease/);
  }
  assert.deepEqual([leases.follow(""), leases.follow("")], [new Set(), new Set([BOB])]);
});
