import assert from "node:assert/strict";
import { test } from "node:test";
import { parseIpv6Prefix } from "../../lib/ip/prefix.ts";
import { psidOfPort } from "../../lib/map/port_set.ts";
import { concat, echo, filler, icmp, ipv4, ipv6, raw, tcp, udp, word } from "../support/packets.ts";
import {
  br,
  ce,
  DUMMY,
  fragments,
  LAN,
  MAP_T,
  ONE,
  OTHER,
  REMOTE,
  reverse,
  RULE,
  SHARED,
} from "./fixture.ts";

const PORTS = { fromPort: 80, toPort: 1232, echoId: 1232 };
const IN4 = { from: REMOTE.ipv4, to: SHARED, ...PORTS };
const IN6 = { from: REMOTE.ipv6, to: ONE.address, ...PORTS };
const IN_LAN = { ...IN4, to: LAN, toPort: 2000, echoId: 2000 };
const [OUT4, OUT6, OUT_LAN] = [IN4, IN6, IN_LAN].map(reverse);
const BR_OWN = "2001:db8:ffff:0:c0:0:800:0";
const SYN = tcp([], { flags: 2 });
const hop = (fields, ttl = 63) => ({ ...fields, ttl });
const refusal = (from, to, code, packet) => ipv6({ from, to }, icmp(1, code, 0, packet));

test("the draft's example 2: the BR sends 192.0.2.18:1232 to its CE", () => {
  for (const upper of [tcp(), udp(), echo()]) {
    br(MAP_T).gives(ipv4(IN4, upper), [ipv6(hop(IN6), upper)]);
    br(MAP_T).gives(ipv6(OUT6, upper), [ipv4(hop(OUT4), upper)]);
  }
});

test("the draft's examples 1 and 3: the CE sends from its MAP address to 1.2.3.4 under the DMR", () => {
  for (const upper of [SYN, udp(), echo()]) {
    ce(MAP_T).gives(ipv4(OUT_LAN, upper), [ipv6(hop(OUT6), upper)]);
    ce(MAP_T).gives(ipv6(IN6, upper), [ipv4(hop(IN_LAN), upper)]);
  }
});

test("the draft's examples 4 and 5: rules without EA bits, for a whole and a shared address", () => {
  const whole = `${ONE.pd},192.0.2.1/32,0`;
  for (
    const [rule, port, address] of [[whole, 80, "c000:201:0"], [
      `${whole},psid-length=8,psid=0x20`,
      1152,
      "c000:201:20",
    ]]
  ) {
    const out6 = { ...OUT6, from: `2001:db8:12:3400:0:${address}`, fromPort: port };
    const out4 = { ...OUT4, from: "192.0.2.1", fromPort: port };
    ce(MAP_T, { ...ONE, port }, { rules: [rule] }).gives(ipv4(OUT_LAN, SYN), [ipv6(hop(out6), SYN)]);
    br(MAP_T, { rules: [rule] }).gives(ipv6(out6, SYN), [ipv4(hop(out4), SYN)]);
    br(MAP_T, { rules: [rule] }).gives(ipv4(reverse(out4), SYN), [ipv6(hop(reverse(out6)), SYN)]);
  }
});

test("the legacy interface identifier is used at both ends", () => {
  const rules = [`${RULE},legacy`];
  const legacy = { ...OUT6, from: "2001:db8:12:3400:c0:2:1200:3400" };
  ce(MAP_T, ONE, { rules }).gives(ipv4(OUT_LAN, udp()), [ipv6(hop(legacy), udp())]);
  br(MAP_T, { rules }).gives(ipv6(legacy, udp()), [ipv4(hop(OUT4), udp())]);
  assert.equal(br(MAP_T).send(ipv6(legacy, udp())).counter, "dropSpoofedSource");
});

test("the BR refuses a port or an address that is not the sender's, and finds nobody for an excluded port", () => {
  for (
    const forged of [{ fromPort: OTHER.port }, { fromPort: 208 }, { from: "2001:db8:12:3400:0:c000:213:34" }]
  ) {
    const fields = { ...OUT6, ...forged };
    const packet = ipv6(fields, udp());
    br(MAP_T).gives(packet, [refusal(BR_OWN, fields.from, 5, packet)], "dropSpoofedSource");
  }
  assert.equal(
    br(MAP_T).send(ipv6({ ...OUT6, from: "2001:db8:aaaa::1" }, udp())).counter,
    "dropUnmappedSource",
  );
  br(MAP_T).gives(ipv4({ ...IN4, toPort: 208 }, udp()), [], "dropNoBinding");
  br(MAP_T).gives(ipv4({ ...IN4, from: "192.0.2.19" }, udp()), [], "dropSpoofedSource");
  assert.equal(br(MAP_T).send(ipv4(IN4, raw(47, filler(8)))).counter, "dropUnsupportedProtocol");
});

test("a provisioned PSID beats a wider rule for its own ports alone", () => {
  const relay = br(MAP_T, { rules: [RULE, `2001:db8:aa00::/56,${SHARED},0,psid-length=8,psid=0x35`] });
  relay.gives(ipv4(IN4, udp()), [ipv6(hop(IN6), udp())]);
  const moved = { ...IN6, to: "2001:db8:aa00::c000:212:35", toPort: OTHER.port };
  relay.gives(ipv4({ ...IN4, toPort: OTHER.port }, udp()), [ipv6(hop(moved), udp())]);
  assert.equal(
    relay.send(ipv6({ ...OUT6, from: OTHER.address, fromPort: OTHER.port }, udp())).counter,
    "dropSpoofedSource",
  );
});

test("the well-known prefix as the DMR carries only global addresses", () => {
  const wkp = { ...MAP_T, dmr: parseIpv6Prefix("64:ff9b::/96") };
  const packet = ipv4({ ...OUT_LAN, to: "10.1.1.1" }, udp());
  assert.equal(ce(wkp).send(packet).counter, "dropNonGlobalAddress");
  assert.equal(ce({ ...wkp, strictWkp: false }).send(packet).counter, "packets4to6");
});

test("section 7.2: the CE answers a foreign port with code 3, and a mesh peer's forged port with code 5", () => {
  const foreign = ipv6({ ...IN6, toPort: OTHER.port }, udp());
  ce(MAP_T).gives(foreign, [refusal(ONE.address, REMOTE.ipv6, 3, foreign)], "dropForeignDestination");

  const mesh = ce(MAP_T, ONE, { rules: [`${RULE},fmr`] });
  const direct = { ...IN6, from: OTHER.address, fromPort: OTHER.port };
  const forged = ipv6({ ...direct, fromPort: 1240 }, udp());
  mesh.gives(forged, [refusal(ONE.address, OTHER.address, 5, forged)], "dropSpoofedSource");
  mesh.gives(ipv6(direct, udp()), [ipv4(hop({ ...IN_LAN, from: SHARED, fromPort: OTHER.port }), udp())]);
  assert.equal(ce(MAP_T).send(ipv6(direct, udp())).counter, "dropUnmappedSource");
});

test("RFC 7599 section 8.2: a source is read by the longer of the default rule and a forwarding rule", () => {
  const rules = [`${RULE},fmr`];
  const under = (dmr) => ce({ ...MAP_T, dmr: parseIpv6Prefix(dmr) }, ONE, { rules });
  const direct = { ...IN6, from: OTHER.address, fromPort: OTHER.port };
  const wide = under("2001:db8::/32");
  wide.gives(ipv6(direct, udp()), [ipv4(hop({ ...IN_LAN, from: SHARED, fromPort: OTHER.port }), udp())]);
  assert.equal(wide.send(ipv6({ ...direct, fromPort: 1240 }, udp())).counter, "dropSpoofedSource");
  wide.gives(ipv6({ ...IN6, from: "2001:db8:102:304::" }, udp()), [ipv4(hop(IN_LAN), udp())]);
  under("2001:db8:ff::/96").gives(ipv6({ ...IN6, from: "2001:db8:ff::102:304" }, udp()), [
    ipv4(hop(IN_LAN), udp()),
  ]);
});

test("a neighbour is reached directly in a mesh, and otherwise by a hairpin at the BR", () => {
  const packet = ipv4({ ...OUT_LAN, to: SHARED, toPort: OTHER.port }, udp());
  const direct = { ...OUT6, to: OTHER.address, toPort: OTHER.port };
  ce(MAP_T, ONE, { rules: [`${RULE},fmr`] }).gives(packet, [ipv6(hop(direct), udp())]);
  const [toRelay] = ce(MAP_T).pass([packet]);
  br(MAP_T).gives(
    toRelay,
    [ipv6(hop({ ...direct, from: "2001:db8:ffff:0:c0:2:1200:0" }, 62), udp())],
    "packetsHairpinned",
  );
});

test("errors find their subscriber, and the host behind it, by the packet they quote", () => {
  const [relay, edge] = [br(MAP_T), ce(MAP_T)];
  edge.send(ipv4(OUT_LAN, udp()));
  const inward = ipv4({ from: "9.9.9.9", to: SHARED }, icmp(11, 0, 0, ipv4(OUT4, udp())));
  edge.gives(relay.pass([inward])[0], [
    ipv4({ from: "9.9.9.9", to: LAN, ttl: 62 }, icmp(11, 0, 0, ipv4(OUT_LAN, udp()))),
  ]);
  const outward = ipv4({ from: "192.168.1.1", to: REMOTE.ipv4 }, icmp(3, 1, 0, ipv4(IN_LAN, udp())));
  relay.gives(edge.pass([outward])[0], [
    ipv4({ from: SHARED, to: REMOTE.ipv4, ttl: 62 }, icmp(3, 1, 0, ipv4(IN4, udp()))),
  ]);

  // A router in the domain, and a neighbour who names another's flow, get the stand-in address.
  for (const from of ["2001:db8:aaaa::1", OTHER.address]) {
    relay.gives(ipv6({ from, to: REMOTE.ipv6 }, icmp(2, 0, 1400, ipv6(IN6, udp()))), [
      ipv4({ from: DUMMY, to: REMOTE.ipv4, ttl: 63 }, icmp(3, 4, 1380, ipv4(IN4, udp()))),
    ]);
  }
});

test("fragments in any order reach their host, and leave under identifications from the port set", () => {
  const [relay, edge] = [br(MAP_T), ce(MAP_T)];
  const datagram = udp(filler(3000));
  const payloadOf = (packets) => concat(...packets.map((packet) => packet.subarray(20)));
  const arrived = edge.pass(
    relay.pass(fragments({ ...IN4, id: 7 }, datagram, 3008, 1000).reverse()).reverse(),
  );
  assert.deepEqual(payloadOf(arrived), datagram(IN_LAN).bytes);

  const identifications = new Set();
  for (let round = 0; round < 100; round++) {
    // Two hosts that use one identification at once.
    const from = round % 2 ? LAN : "192.168.1.11";
    const left = relay.pass(edge.pass(fragments({ ...OUT_LAN, from, id: 7 }, datagram, 3008, 1480)));
    if (from === LAN) assert.deepEqual(payloadOf(left), datagram(OUT4).bytes);
    assert.equal(psidOfPort({ offset: 6, psidLength: 8 }, word(left[0], 4)), 0x34);
    identifications.add(word(left[0], 4));
  }
  assert.equal(identifications.size, 100);

  relay.send(fragments({ ...IN4, id: 8 }, datagram, 3008, 1000)[1]);
  relay.now += 6000;
  relay.send(fragments({ ...IN4, id: 9 }, datagram, 3008, 1000)[1]);
  assert.equal(relay.counters().reassemblyTimeouts, 1);
});

test("a prefix and a whole address pass without NAPT, in any protocol", () => {
  for (
    const [eaBits, pd, host, address] of [[4, "2001:db8:10::/44", "192.0.2.21", "2001:db8:10::c000:215:0"], [
      8,
      "2001:db8:12::/48",
      SHARED,
      "2001:db8:12::c000:212:0",
    ]]
  ) {
    const rules = [`2001:db8::/40,192.0.2.0/24,${eaBits}`];
    const [edge, relay] = [ce(MAP_T, { pd }, { rules, binds: [], usesNapt: false }), br(MAP_T, { rules })];
    const [out4, out6] = [{ ...OUT4, from: host }, { ...OUT6, from: address }];
    for (const upper of [udp(), echo(), raw(47, filler(8))]) {
      edge.gives(ipv4(out4, upper), [ipv6(hop(out6), upper)]);
      relay.gives(ipv6(out6, upper), [ipv4(hop(out4), upper)]);
      edge.gives(relay.pass([ipv4(reverse(out4), upper)])[0], [ipv4(hop(reverse(out4), 62), upper)]);
    }
    assert.equal(edge.send(ipv4(OUT_LAN, udp())).counter, "dropUnmappedSource");
  }
});

test("a ping to a port that is not forwarded is the router's, and its answer needs no session", () => {
  const edge = ce(MAP_T, ONE, { binds: [] });
  const ping = { ...IN4, to: "192.0.0.2" };
  edge.gives(ipv6(IN6, echo()), [ipv4(hop(ping), echo())]);
  edge.gives(ipv4(reverse(ping), echo(filler(8), true)), [ipv6(hop(OUT6), echo(filler(8), true))]);
  assert.equal(edge.counters().sessionsCreated, 0);
  const native = { from: "2001:db8:aaaa::1", to: ONE.address };
  edge.gives(ipv6(native, echo()), [ipv6(reverse(native), echo(filler(8), true))]);
});
