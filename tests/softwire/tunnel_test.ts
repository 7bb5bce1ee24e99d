import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { psidOfPort } from "../../lib/map/port_set.ts";
import {
  checksum,
  concat,
  echo,
  filler,
  icmp,
  ipv4,
  ipv6,
  pseudoHeader,
  raw,
  slice,
  tcp,
  u16,
  udp,
  word,
} from "../support/packets.ts";
import { forAll } from "../support/property.ts";
import {
  BR,
  br,
  ce,
  DUMMY,
  fragments,
  LAN,
  MAP_E,
  MAP_T,
  ONE,
  OTHER,
  REMOTE,
  reverse,
  RULE,
  SHARED,
  wrap,
} from "./fixture.ts";

const IN4 = { from: REMOTE.ipv4, to: SHARED, fromPort: 80, toPort: 1232, echoId: 1232, df: true };
const IN_LAN = { ...IN4, to: LAN, toPort: 2000, echoId: 2000 };
const [OUT4, OUT_LAN] = [IN4, IN_LAN].map(reverse);
const LIMIT = [60, 0, 4, 1, 4, 1, 1, 0];
const hop = (fields, ttl = 63) => ({ ...fields, ttl });
const up = (inner, fields) => wrap(ONE.address, BR, inner, fields);
const down = (inner, fields) => wrap(BR, ONE.address, inner, fields);
/** An inner packet without DF, whose identification is the translator's to choose. */
const assertWraps = (packets, from, to, inner) => {
  assert.deepEqual(packets.map((packet) => packet.subarray(0, 40)), [wrap(from, to, inner).subarray(0, 40)]);
  const fixed = (
    packet,
  ) => [checksum(packet.subarray(0, 20)), ...packet.slice().fill(0, 4, 6).fill(0, 10, 12)];
  assert.deepEqual(fixed(packets[0].subarray(40)), fixed(inner));
};

test("both ends wrap and unwrap, with the TOS copied and no encapsulation limit", () => {
  const tos = 0xb8;
  for (const upper of [tcp([], { flags: 2 }), udp(), udp(filler(8), 0), echo()]) {
    ce(MAP_E).gives(ipv4({ ...OUT_LAN, tos }, upper), [up(ipv4(hop({ ...OUT4, tos }), upper), { tos })]);
    br(MAP_E).gives(up(ipv4(OUT4, upper)), [ipv4(hop(OUT4), upper)], "packets6to4");
    br(MAP_E).gives(ipv4(IN4, upper), [down(ipv4(hop(IN4), upper))], "packets4to6");
    ce(MAP_E).gives(down(ipv4(IN4, upper)), [ipv4(hop(IN_LAN), upper)]);
  }
  br(MAP_E, { tos: 32 }).gives(ipv4(IN4, udp()), [down(ipv4(hop(IN4), udp()), { tos: 32 })]);
});

test("the encapsulation limit is sent when asked for, and accepted also inside IPv6 fragments", () => {
  const inner = ipv4(OUT4, udp(filler(1472)));
  ce({ ...MAP_E, encapsulationLimit: 4 }).gives(ipv4(OUT_LAN, udp()), [
    up(ipv4(hop(OUT4), udp()), { extensions: [LIMIT] }),
  ]);
  br(MAP_E).gives(up(inner, { extensions: [LIMIT] }), [ipv4(hop(OUT4), udp(filler(1472)))]);

  const relay = br(MAP_E);
  const whole = raw(60, concat([4, ...LIMIT.slice(1)], inner));
  const piece = (offset, end) =>
    ipv6(
      { from: ONE.address, to: BR, fragment: { id: 5, offset, more: Boolean(end) } },
      slice(whole, offset, end),
    );
  relay.gives(piece(1232), [], "fragmentsHeld");
  relay.gives(piece(0, 1232), [ipv4(hop(OUT4), udp(filler(1472)))]);
});

test("a forged inner source is counted and gets no answer, whatever else is wrong with it", () => {
  for (const forged of [{ fromPort: OTHER.port }, { from: "192.0.2.19" }, { from: "9.9.9.9", ttl: 1 }]) {
    br(MAP_E).gives(up(ipv4({ ...OUT4, ...forged }, udp())), [], "dropSpoofedSource");
  }
  const aboutNeighbour = icmp(3, 3, 0, ipv4({ ...IN4, toPort: OTHER.port }, udp()));
  br(MAP_E).gives(up(ipv4(OUT4, aboutNeighbour)), [], "dropSpoofedSource");
  ce(MAP_E).gives(wrap("2001:db8:aaaa::1", ONE.address, ipv4(IN4, udp())), [], "dropSpoofedSource");
  ce(MAP_E).gives(down(ipv4(IN_LAN, udp())), [], "dropForeignDestination");
  ce(MAP_E).gives(down(ipv4({ ...IN4, toPort: OTHER.port }, udp())), [], "dropForeignDestination");
});

test("a neighbour is reached directly in a mesh, and otherwise by a hairpin", () => {
  const across = { ...OUT4, to: SHARED, toPort: OTHER.port };
  const direct = wrap(ONE.address, OTHER.address, ipv4(hop(across), udp()));
  const rules = [`${RULE},fmr`];
  ce(MAP_E, ONE, { rules }).gives(ipv4({ ...across, from: LAN, fromPort: 2000 }, udp()), [direct]);
  ce(MAP_E, OTHER, { rules }).gives(direct, [ipv4(hop({ ...across, to: LAN, toPort: 2000 }, 62), udp())]);
  ce(MAP_E, OTHER, { rules }).gives(
    wrap(ONE.address, OTHER.address, ipv4({ ...across, fromPort: 1240 }, udp())),
    [],
    "dropSpoofedSource",
  );
  ce(MAP_E, OTHER).gives(direct, [], "dropSpoofedSource");
  br(MAP_E).gives(
    up(ipv4(across, udp())),
    [wrap(BR, OTHER.address, ipv4(hop(across), udp()))],
    "packetsHairpinned",
  );
});

test("a packet with DF that does not fit is refused with the MTU, toward either side", () => {
  const refusal = (from, to, mtu, packet) => ipv4({ from, to }, icmp(3, 4, mtu, packet.slice(0, 548)));
  const [large, out] = [ipv4(IN4, udp(filler(1433))), ipv4(OUT4, udp(filler(1400)))];
  br(MAP_E).gives(large, [refusal(DUMMY, REMOTE.ipv4, 1460, large)], "dropTooBig");
  br({ ...MAP_E, encapsulationLimit: 4 }).gives(large, [refusal(DUMMY, REMOTE.ipv4, 1452, large)]);
  assert.equal(br(MAP_E).pass([ipv4(IN4, udp(filler(1432)))])[0].length, 1500);
  assertWraps(
    br(MAP_E, { ipv4Mtu: 1400 }).pass([up(out)]),
    BR,
    ONE.address,
    refusal(DUMMY, SHARED, 1400, out),
  );
  assertWraps(
    ce(MAP_E, ONE, { ipv4Mtu: 1400 }).pass([down(large)]),
    ONE.address,
    BR,
    refusal(SHARED, REMOTE.ipv4, 1400, large),
  );
});

test("an error from inside the tunnel is retold to the inner sender", () => {
  const [relay, edge] = [br(MAP_E), ce(MAP_E)];
  const fromRouter = (to, type, parameter, packet) =>
    ipv6({ from: "2001:db8:aaaa::1", to }, icmp(type, 0, parameter, packet.slice(0, 1232)));
  const retold = (
    to,
    code,
    parameter,
    packet,
  ) => [ipv4({ from: DUMMY, to, ttl: 63 }, icmp(3, code, parameter, packet.slice(0, 548)))];
  const datagram = udp(filler(1400));
  const inward = ipv4(IN4, datagram);
  relay.gives(fromRouter(BR, 2, 1400, down(inward)), retold(REMOTE.ipv4, 4, 1360, inward));
  relay.gives(fromRouter(BR, 2, 100, down(inward)), retold(REMOTE.ipv4, 4, 1240, inward));
  relay.gives(fromRouter(BR, 3, 0, down(inward)), retold(REMOTE.ipv4, 1, 0, inward));
  relay.gives(fromRouter(BR, 2, 1400, wrap(BR, OTHER.address, inward)), [], "dropIcmpBadQuote");
  relay.gives(
    fromRouter(BR, 2, 1400, down(ipv4({ ...IN4, df: false }, datagram))),
    [],
    "dropIcmpUntranslatable",
  );

  const [sent] = edge.pass([ipv4(OUT_LAN, datagram)]);
  edge.gives(fromRouter(ONE.address, 2, 1400, sent), retold(LAN, 4, 1360, ipv4(hop(OUT_LAN), datagram)));
});

test("the inner packet is fragmented, under an identification from the port set", () => {
  const datagram = udp(filler(3000));
  const sent = ce(MAP_E).pass(fragments({ ...OUT_LAN, df: false, id: 7 }, datagram, 3008, 1480));
  const id = word(sent[0], 44);
  assert.equal(psidOfPort({ offset: 6, psidLength: 8 }, id), 0x34);
  assert.deepEqual(
    sent,
    fragments(hop({ ...OUT4, df: false, id }), datagram, 3008, 1216).map((inner) => up(inner)),
  );
  assert.deepEqual(
    br(MAP_E).pass(sent.reverse()),
    fragments(hop({ ...OUT4, df: false, id }, 62), datagram, 3008, 1480),
  );
});

test("a CE goes round its 252 identifications, also past 65536 packets", () => {
  const [edge, packet] = [ce(MAP_E), ipv4({ ...OUT_LAN, df: false }, udp())];
  const drawn = Array.from({ length: 66_000 }, () => word(edge.send(packet).packets[0], 44));
  assert.equal(new Set(drawn.slice(0, 252)).size, 252);
  assert.ok(drawn.every((id, at) => id === drawn[at % 252]));
});

test("neighbours whose fragments have one identification cannot spoil each other's datagrams", () => {
  const relay = br(MAP_E);
  const flows = [ONE, OTHER].map(({ port }) => ({ ...OUT4, df: false, id: 7, fromPort: port }));
  const [mine, theirs] = flows.map((flow) => fragments(flow, udp(filler(100)), 108, 56));
  relay.gives(wrap("2001:db8:13:3400:0:c000:213:34", BR, mine[1]), [], "dropSpoofedSource");
  const out = relay.pass([
    up(mine[0]),
    wrap(OTHER.address, BR, theirs[1]),
    wrap(OTHER.address, BR, theirs[0]),
    up(mine[1]),
  ]);
  assert.deepEqual(out, flows.reverse().map((flow) => ipv4(hop(flow), udp(filler(100)))));
});

test("a congestion mark on the tunnel passes to the inner packet, or drops one that cannot carry it", () => {
  br(MAP_E).gives(up(ipv4({ ...OUT4, tos: 2 }, udp()), { tos: 3 }), [ipv4(hop({ ...OUT4, tos: 3 }), udp())]);
  br(MAP_E).gives(up(ipv4(OUT4, udp()), { tos: 3 }), [], "dropCongested");
});

test("the MSS of a SYN is lowered both ways, wherever the option lies", () => {
  const syn = (padding, mss) => (ends) => {
    const options = concat(new Uint8Array(padding).fill(1), [2, 4], u16(mss), new Uint8Array(4 - padding));
    const { bytes } = tcp(options, { flags: 2 })(ends);
    bytes.fill(0, 16, 18)[12] = 0x70;
    bytes.set(u16(checksum(concat(pseudoHeader(ends, 6, bytes.length), bytes))), 16);
    return { protocol: 6, bytes };
  };
  const [edge, unclamped, translating] = [ce(MAP_E), ce(MAP_E, ONE, { clampsMss: false }), ce(MAP_T)];
  forAll(fc.nat(4), fc.integer({ min: 1300, max: 1600 }), (padding, mss) => {
    const [given, lowered] = [syn(padding, mss), syn(padding, Math.min(mss, 1420))];
    edge.gives(ipv4(OUT_LAN, given), [up(ipv4(hop(OUT4), lowered))]);
    edge.gives(down(ipv4(IN4, given)), [ipv4(hop(IN_LAN), lowered)]);
    unclamped.gives(ipv4(OUT_LAN, given), [up(ipv4(hop(OUT4), given))]);
    assert.equal(word(translating.pass([ipv4(OUT_LAN, given)])[0], 62 + padding), Math.min(mss, 1440));
  });
});
