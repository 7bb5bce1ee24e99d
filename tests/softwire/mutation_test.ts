import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { parseNat44Rule } from "../../lib/map/nat44.ts";
import { ipv4OnlyAddresses } from "../../lib/xlat/nat44/addresses.ts";
import { checksum, concat, echo, filler, icmp, ipv4, ipv6, tcp, u16, udp, word } from "../support/packets.ts";
import {
  BR,
  br,
  ce,
  DEFAULTS,
  LAN,
  MAP_E,
  MAP_T,
  node,
  ONE,
  OTHER,
  REMOTE,
  reverse,
  RULE,
  SHARED,
  wrap,
} from "./fixture.ts";

const IN4 = { from: REMOTE.ipv4, to: SHARED, toPort: ONE.port, echoId: ONE.port };
const IN6 = { ...IN4, from: REMOTE.ipv6, to: ONE.address };
const FLOWS = [IN4, reverse(IN4), { ...reverse(IN4), from: LAN }, {
  ...reverse(IN4),
  to: SHARED,
  toPort: OTHER.port,
}];
const uppersOf = (back) => [tcp(filler(8), { flags: 2 }), udp(filler(1450)), echo(), icmp(3, 1, 0, back)];
const INNER = FLOWS.flatMap((flow) => [
  ...uppersOf(ipv4(reverse(flow), udp())).map((upper) => ipv4(flow, upper)),
  ipv4({ ...flow, more: true, options: [1, 1, 1, 0] }, udp()),
]);
const WRAPPED = INNER.flatMap((inner) => [wrap(ONE.address, BR, inner), wrap(BR, ONE.address, inner)]);
const SEEDS = [
  ...INNER,
  ...WRAPPED,
  ...WRAPPED.flatMap((sent) =>
    [BR, ONE.address].map((to) => ipv6({ from: OTHER.address, to }, icmp(1, 0, 0, sent.slice(0, 200))))
  ),
  ...[IN6, reverse(IN6)].flatMap((flow) =>
    uppersOf(ipv6(reverse(flow), udp())).map((upper) => ipv6(flow, upper))
  ),
];

/** Puts lengths and checksums right again, so that a mutation gets past the first checks. */
function repair(packet) {
  const seal = (at, covered) => packet.fill(0, at, at + 2).set(u16(checksum(covered())), at);
  if (packet.length < 44 && packet[0] >> 4 !== 4 || packet.length < 24) return;
  if (packet[0] >> 4 === 4) {
    packet.set(u16(packet.length), 2);
    seal(10, () => packet.subarray(0, (packet[0] & 15) * 4));
    if (packet[9] === 1) seal(22, () => packet.subarray(20));
    return;
  }
  packet.set(u16(packet.length - 40), 4);
  if (packet[6] === 4) repair(packet.subarray(40));
  if (packet[6] === 58) {
    seal(
      42,
      () => concat(packet.subarray(8), packet.length % 2 ? [0] : [], u16(58), u16(packet.length - 40)),
    );
  }
}

function assertWellFormed(packet, mtu) {
  assert.ok(packet.length <= mtu);
  if (packet[0] >> 4 === 4) {
    assert.ok(word(packet, 2) === packet.length && checksum(packet.subarray(0, (packet[0] & 15) * 4)) === 0);
  } else {
    assert.ok(packet[0] >> 4 === 6 && word(packet, 4) + 40 === packet.length);
    if (packet[6] === 4) assertWellFormed(packet.subarray(40), mtu);
  }
}

test("no mutation of a packet throws in any role, or makes a malformed packet", () => {
  const tuning = { icmpRate: Infinity, ipv4Mtu: 576 };
  const nodes = [
    ...[MAP_T, MAP_E].flatMap((
      carriage,
    ) => [br(carriage, tuning), ce(carriage, ONE, { ...tuning, rules: [`${RULE},fmr`] })]),
    node({
      ...DEFAULTS,
      ...ipv4OnlyAddresses(),
      rules: { mode: "nat44", rules: [parseNat44Rule("192.168.0.0/23,192.0.2.0/24")] },
    }),
  ];
  const reached = new Set();
  const byte = fc.oneof(fc.constantFrom(0, 1, 2, 3, 4, 6, 17, 44, 58, 60, 0x45, 255), fc.nat(255));
  const check = (seed, changes, length) => {
    const packet = seed.slice(0, length ?? undefined);
    for (const [at, value] of changes) packet[at] = value;
    repair(packet);
    for (const role of nodes) {
      const { packets, counter } = role.send(packet);
      assert.notEqual(counter, undefined);
      reached.add(counter);
      for (const out of packets) assertWellFormed(out, 1500);
    }
  };
  const edits = fc.array(fc.tuple(fc.nat(120), byte), { maxLength: 3 });
  fc.assert(fc.property(fc.constantFrom(...SEEDS), edits, fc.option(fc.nat(140), { freq: 2 }), check), {
    seed: 7597,
    numRuns: 6000,
  });
  assert.ok(reached.size >= 25, `only reached ${[...reached]}`);
});
