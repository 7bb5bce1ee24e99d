import assert from "node:assert/strict";
import { test } from "node:test";
import {
  checksum,
  concat,
  echo,
  filler,
  icmp,
  ipv4,
  ipv6,
  pseudoHeader,
  tcp,
  udp,
  word,
} from "../support/packets.ts";
import { ACK, assertPackets, FIN, Nat, POOL, RST, SERVER, SYN, withRemote } from "./fixture.ts";

const segment = (flags) => tcp(filler(0), { flags });

function assertLasts(nat, seconds) {
  nat.wait(seconds - 1);
  assert.equal(nat.store.sessions.count, 1, "ended early");
  nat.wait(2);
  const { sessions, bindings, hosts } = nat.store;
  assert.deepEqual([sessions.count, bindings.count, hosts.count], [0, 0, 0]);
}

test("UDP lasts 5 minutes and ping 1 from the last packet either way, and an error prolongs neither", () => {
  for (const [upper, reply, seconds] of [[udp(), udp(), 300], [echo(), echo(filler(8), true), 60]]) {
    const nat = new Nat();
    const flow = nat.open({}, upper);
    nat.wait(seconds - 1);
    nat.assertIn(flow, reply);
    nat.wait(seconds - 1);
    nat.assertOut(flow, upper);
    nat.wait(10);
    assert.equal(nat.send(ipv4(flow.in4, icmp(3, 3, 0, ipv4(flow.out4, upper)))).counter, "packets4to6");
    assertLasts(nat, seconds - 10);
    assert.equal(nat.send(ipv4(flow.in4, reply)).counter, "dropNoBinding");
  }
  const nat = new Nat({ udpTimeout: 1000 });
  nat.open();
  assertLasts(nat, 1000);
});

// After the host's SYN: segments out (+) and in (-), a minute apart, and how long the session then lasts.
const OPEN = [-(SYN | ACK), ACK];
const TCP_CASES = {
  "an unanswered SYN": [[], 240],
  "a repeated SYN": [[SYN], 240],
  "data before the handshake": [[-ACK], 180],
  "an open connection, with its probe": [OPEN, 7440],
  "a simultaneous open": [[-SYN], 7440],
  "a FIN from inside": [[...OPEN, FIN, FIN], 7200],
  "a FIN from outside": [[...OPEN, -FIN, ACK], 7200],
  "both FINs": [[...OPEN, FIN, -FIN, ACK], 180],
  "both FINs, the outside's first": [[...OPEN, -FIN, FIN], 240],
  "a reset": [[...OPEN, -RST, RST], 180],
  "a reset that the host ignores": [[...OPEN, -RST, ACK], 7440],
  "a reset after a FIN": [[...OPEN, FIN, -RST], 240],
  "a new connection between the same ports": [[...OPEN, FIN, -FIN, SYN, ...OPEN], 7440],
};

for (const [name, [segments, seconds]] of Object.entries(TCP_CASES)) {
  test(`TCP: ${name}`, () => {
    const nat = new Nat();
    const flow = nat.open({}, segment(SYN));
    for (const flags of segments) {
      nat.wait(60);
      if (flags > 0) nat.assertOut(flow, segment(flags));
      else nat.assertIn(flow, segment(-flags));
    }
    assertLasts(nat, seconds);
  });
}

test("an idle connection is probed, and lives on if the host answers", () => {
  const nat = new Nat();
  const flow = nat.open({}, segment(SYN));
  nat.assertIn(flow, segment(SYN | ACK));
  assert.deepEqual(nat.wait(7199), []);
  const [probe, ...more] = nat.wait(2);
  const model = ipv6(flow.in6, segment(ACK));
  assert.deepEqual([probe.subarray(0, 44), more], [model.subarray(0, 44), []]);
  assert.equal(probe.subarray(44, 54).toHex(), "00000000000000005010");
  assert.equal(checksum(concat(pseudoHeader(flow.in6, 6, 20), probe.subarray(40))), 0);
  nat.assertOut(flow, segment(ACK));
  assertLasts(nat, 7440);
});

test("a connection from outside opens on its own SYN, and stray segments pass by the binding alone", () => {
  const nat = new Nat();
  const first = nat.open({}, segment(SYN));
  const flow = withRemote(first, SERVER, 9);
  nat.assertIn(flow, segment(ACK));
  nat.assertOut(flow, segment(ACK));
  assert.equal(nat.store.sessions.count, 1);
  nat.assertIn(flow, segment(SYN));
  nat.assertOut(flow, segment(SYN | ACK));
  assertLasts(nat, 7440);
});

test("an unsolicited SYN is refused after 6 seconds, unless the host sends its own meanwhile", () => {
  const nat = new Nat({ pool: [`${POOL}:5000`] });
  const unsolicited = (fromPort) => ipv4({ from: SERVER, fromPort, to: POOL, toPort: 5000 }, segment(SYN));
  for (const port of [9, 9, 4000]) {
    assert.deepEqual(nat.send(unsolicited(port)), { counter: "synsHeld", packets: [] });
  }
  assert.deepEqual(nat.wait(5.9), []);
  nat.open({}, segment(SYN));
  assertPackets(nat.wait(0.3), [ipv4({ from: POOL, to: SERVER }, icmp(3, 3, 0, unsolicited(9)))]);
  assertLasts(nat, 7440);

  for (let port = 1; port <= 300; port++) nat.send(unsolicited(port));
  assert.equal(nat.counters.dropNoBinding, 44);
  assert.deepEqual(
    nat.wait(7).map((error) => word(error, 48)),
    Array.from({ length: 256 }, (_, index) => index + 1),
  );
});

test("a large table is swept within 4 seconds, and its room is used again", () => {
  const nat = new Nat({ maxSessions: 3000 });
  const { out6 } = nat.open();
  for (let round = 0; round < 2; round++) {
    for (let toPort = 1; toPort < 3000; toPort++) nat.send(ipv6({ ...out6, toPort }, udp()));
    assert.equal(nat.store.sessions.count, 3000 - round);
    nat.wait(300);
    for (let tick = 0; tick < 40; tick++) nat.wait(0.1);
    assert.equal(nat.store.sessions.count, 0);
  }
});
