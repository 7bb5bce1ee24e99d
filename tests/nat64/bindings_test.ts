import assert from "node:assert/strict";
import { test } from "node:test";
import { parseIpv4Prefix } from "../../lib/ip/prefix.ts";
import { dccp, echo, filler, icmp, ipv4, ipv6, raw, tcp, udp, word } from "../support/packets.ts";
import {
  assertPackets,
  configure,
  embedded,
  HOST,
  Nat,
  POOL,
  reversed,
  SERVER,
  SYN,
  withRemote,
} from "./fixture.ts";

const syn = tcp(filler(0), { flags: SYN });
const toServer = (fields = {}) => ({ from: HOST, to: embedded(SERVER), ...fields });
const errorOf = (
  { counter, packets },
) => [counter, ...packets.map((packet) => [...packet.subarray(packet[0] >> 4 === 4 ? 20 : 40)].slice(0, 2))];

test("UDP, TCP and ping go out and come back, each protocol by a binding of its own", () => {
  const nat = new Nat();
  nat.assertIn(nat.open());
  nat.assertIn(nat.open({}, syn), syn);
  nat.assertIn(nat.open({}, echo()), echo(filler(8), true));
  assert.deepEqual([nat.store.bindings.count, nat.store.sessions.count, nat.store.hosts.count], [3, 3, 1]);
});

test("mapping is endpoint-independent, and ports are random, of like parity and range", () => {
  const nat = new Nat({ pool: [`${POOL}:1-65535`] });
  const flow = nat.open();
  nat.assertOut(withRemote(flow, "203.0.113.9", 53));
  const mapped = Array.from({ length: 200 }, (_, index) => nat.open({ port: 3000 + index }).port);
  assert.equal(new Set([flow.port, ...mapped]).size, 201);
  assert.ok(mapped.every((port, index) => port >= 1024 && port % 2 === index % 2));
  assert.ok(new Set(mapped.slice(1).map((port, index) => port - mapped[index])).size > 150);
  assert.ok(nat.open({ port: 123 }).port < 1024);
  const first = () => new Nat().open().port;
  assert.ok(new Set([first(), first(), first(), first()]).size > 1);
});

test("every draw keeps the range and the parity, also among an odd number of ports", () => {
  const nat = new Nat({ pool: [`${POOL}:1-2024`] });
  for (let draw = 0; draw < 1000; draw++) {
    for (const port of [123, 2000]) {
      const mapped = word(nat.send(ipv6(toServer({ fromPort: port }), udp())).packets[0], 20);
      assert.deepEqual([mapped < 1024, mapped % 2], [port < 1024, port % 2], `${port} became ${mapped}`);
    }
    nat.wait(301);
  }
});

for (
  const [filtering, admitted] of [["endpoint-independent", 2], ["address-dependent", 1], [
    "address-and-port-dependent",
    0,
  ]]
) {
  test(`${filtering} filtering`, () => {
    const nat = new Nat({ filtering });
    const flow = nat.open();
    [withRemote(flow, SERVER, 4001), withRemote(flow, "203.0.113.9", 4000)].forEach((stranger, index) => {
      if (index < admitted) nat.assertIn(stranger);
      else assert.deepEqual(nat.send(ipv4(stranger.in4, udp())), { counter: "dropFiltered", packets: [] });
    });
    nat.assertIn(flow);
    assert.equal(nat.send(ipv4({ ...flow.in4, toPort: flow.port ^ 1 }, udp())).counter, "dropNoBinding");
  });
}

test("a host keeps one pool address, even when that is full, and hosts spread over the pool", () => {
  const nat = new Nat({ pool: ["192.0.2.0/30:5000-5001", "192.0.2.0/30:6000", "192.0.2.64/26"] });
  const hosts = Array.from({ length: 40 }, (_, index) => `2001:db8:6::${index + 1}`);
  const addresses = hosts.map((host) => nat.open({ host }).address);
  assert.ok(new Set(addresses).size > 20);
  assert.deepEqual(hosts.map((host) => nat.open({ host }, syn).address), addresses);
  nat.wait(1000);
  assert.deepEqual(hosts.map((host) => nat.open({ host }).address), addresses);

  const small = new Nat({ pool: ["192.0.2.0/31:5000-5001", "192.0.2.0/31:6000"] });
  const flows = [1, 2, 3].map((port) => small.open({ port }));
  assert.deepEqual(
    flows.map(({ address, port }) => `${address}:${port}`).sort(),
    [5000, 5001, 6000].map((port) => `${flows[0].address}:${port}`),
  );
  assert.deepEqual(errorOf(small.send(ipv6(toServer(), udp()))), ["dropPoolExhausted", [1, 3]]);
  assert.notEqual(small.open({ host: "2001:db8:6::11" }).address, flows[0].address);
});

test("caps stop one host, and strangers, from taking everything", () => {
  const nat = new Nat({ maxSessions: 12, maxSessionsPerHost: 8 });
  const flow = nat.open();
  const fromStrangers = [1, 2, 3, 4].map((port) =>
    nat.send(ipv4(withRemote(flow, SERVER, port).in4, udp())).counter
  );
  assert.deepEqual(fromStrangers, ["packets4to6", "packets4to6", "packets4to6", "dropHostLimit"]);
  for (const port of [1, 2, 3, 4]) nat.open({ port });
  assert.deepEqual(errorOf(nat.send(ipv6(toServer({ fromPort: 5 }), udp()))), ["dropHostLimit", [1, 3]]);
  for (const port of [1, 2, 3, 4]) nat.open({ host: "2001:db8:6::11", port });
  assert.equal(nat.send(ipv6(toServer({ from: "2001:db8:6::12" }), udp())).counter, "dropSessionLimit");
  nat.assertIn(flow);

  const bySubnet = new Nat({ maxSessionsPerHost: 1, settings: { hostPrefixLength: 64 } });
  bySubnet.open();
  assert.equal(bySubnet.send(ipv6(toServer({ from: "2001:db8:6::11" }), udp())).counter, "dropHostLimit");
  bySubnet.open({ host: "2001:db8:7::11" });
});

test("a static binding takes flows from anyone, for ever, and is given to no one else", () => {
  const nat = new Nat({
    pool: [`${POOL}:5000-5001`],
    bind: [`TCP, [${HOST}]:80, ${POOL}:8`, `udp,[${HOST}]:53,${POOL}:5000`],
    filtering: "address-and-port-dependent",
  });
  nat.wait(1e6);
  nat.assertIn({
    in4: { from: SERVER, to: POOL, toPort: 8 },
    in6: { from: embedded(SERVER), to: HOST, toPort: 80 },
  }, syn);
  assert.equal(nat.open({ port: 53 }).port, 5000);
  assert.equal(nat.open({ port: 54 }).port, 5001);
  nat.wait(1e6);
  assert.deepEqual([nat.store.bindings.count, nat.store.sessions.count], [2, 0]);
});

test("bad pools and bindings are refused with the cause", () => {
  const refusals = [
    [{ pool: ["192.0.2.0/24", "192.0.2.8/29"] }, /192.0.2.0\/24 holds 192.0.2.8\/29/],
    [{ pool: ["192.0.2.1:9-8"] }, /"9-8" is not a range/],
    [{ pool: ["224.0.0.1"] }, /no router forwards/],
    [{ pool: ["2001:db8::/64"] }, /is not IPv4/],
    [{ bind: [`udp,[${HOST}]:1,203.0.113.1:1`] }, /bind 0: 203.0.113.1 is not in the pool/],
    [{ bind: [`udp,[${HOST}]:1,${POOL}:1`, `udp,[${HOST}]:2,${POOL}:1`] }, /bind 1: the outside endpoint/],
    [{ bind: [`sctp,[${HOST}]:1,${POOL}:1`] }, /"sctp" is not tcp/],
    [{ bind: [`udp,${POOL}:1,${POOL}:1`] }, /is not IPv6/],
    [{ bind: [`udp,[fe80::1]:1,${POOL}:1`] }, /fe80::1 cannot be a host/],
    [{ bind: [`udp,[${embedded(SERVER)}]:1,${POOL}:1`] }, /cannot be a host/],
    [{ pool: [], bind: [`icmp,[${HOST}]:1,${POOL}:1`] }, /answers pings/],
  ];
  for (const [options, message] of refusals) assert.throws(() => configure(options), message);
});

test("hosts reach each other's outside endpoints, and see each other's", () => {
  const nat = new Nat();
  const [one, other] = [nat.open(), nat.open({ host: "2001:db8:6::11" })];
  const [sent, seen] = [withRemote(one, POOL, other.port).out6, withRemote(other, POOL, one.port).in6];
  const { counter, packets } = nat.send(ipv6(sent, udp()));
  assert.equal(counter, "packetsHairpinned");
  assertPackets(packets, [ipv6({ ...seen, ttl: 63 }, udp())]);
  const refusal = nat.send(ipv6(reversed(seen), icmp(1, 4, 0, packets[0]))).packets;
  assertPackets(refusal, [
    ipv6({ ...reversed(sent), ttl: 63 }, icmp(1, 4, 0, ipv6({ ...sent, ttl: 63 }, udp()))),
  ]);
});

test("ICMP errors find their session by the packet they quote, both ways", () => {
  for (const upper of [udp(), syn, echo()]) {
    const nat = new Nat();
    const { out4, out6, in4, in6 } = nat.open({}, upper);
    const router = "203.0.113.7";
    assertPackets(
      nat.send(ipv4({ from: router, to: POOL }, icmp(11, 0, 0, ipv4(out4, upper)))).packets,
      [ipv6({ from: embedded(router), to: HOST, ttl: 63 }, icmp(3, 0, 0, ipv6(out6, upper)))],
    );
    const tooBig = ipv6({ from: "2001:db8:5::2", to: embedded(SERVER) }, icmp(2, 0, 1400, ipv6(in6, upper)));
    assertPackets(nat.send(tooBig).packets, [
      ipv4({ from: POOL, to: SERVER, ttl: 63 }, icmp(3, 4, 1380, ipv4(in4, upper))),
    ]);

    const unknown = ipv4({ from: router, to: POOL }, icmp(3, 3, 0, ipv4({ ...out4, to: router }, upper)));
    assert.equal(nat.send(unknown).counter, "dropNoSession");
    const misdirected = ipv6({ from: HOST, to: embedded(router) }, icmp(1, 4, 0, ipv6(in6, upper)));
    assert.equal(nat.send(misdirected).counter, "dropUnmappedQuote");
  }
  const nat = new Nat({ settings: { icmpSources: [parseIpv4Prefix("203.0.113.99")] } });
  const quote = ipv6(nat.open().in6, udp());
  const sourceOf = (from) =>
    nat.send(ipv6({ from, to: embedded(SERVER) }, icmp(1, 4, 0, quote))).packets[0].subarray(12, 16).join(
      ".",
    );
  assert.deepEqual([sourceOf("2001:db8:5::2"), sourceOf(HOST)], ["203.0.113.99", POOL]);
  // RFC 6146 section 5.4 makes no exception for errors.
  const looping = ipv6({ from: embedded("203.0.113.1"), to: embedded(SERVER) }, icmp(1, 4, 0, quote));
  assert.equal(nat.send(looping).counter, "dropIllegalSource");
});

test("what it must not serve opens no session", () => {
  const nat = new Nat({ allow: ["2001:db8:6::/64", "2001:db8:6::/64"] });
  const cases = [
    [ipv6(toServer({ from: "2001:db8:7::1" }), udp()), "dropSourceNotAllowed"],
    [ipv6(toServer({ from: embedded("203.0.113.1") }), udp()), "dropIllegalSource"],
    [ipv6(toServer({ to: embedded("127.0.0.1") }), udp()), "dropIllegalDestination"],
    [ipv6(toServer({ to: "2001:db8:9::1" }), udp()), "dropUnmappedDestination", [1, 1]],
    [ipv6(toServer(), dccp()), "dropUnsupportedProtocol", [1, 4]],
    [ipv6(toServer(), tcp()), "dropNoSession"],
    [ipv4({ from: SERVER, to: POOL }, raw(47, filler(8))), "dropUnsupportedProtocol", [3, 2]],
    [ipv4({ from: SERVER, to: "192.0.2.2" }, udp()), "dropUnmappedDestination", [3, 13]],
    [ipv4({ from: POOL, to: POOL }, udp()), "dropIllegalSource"],
    [ipv4({ from: SERVER, to: POOL }, echo()), "echoReplies", [0, 0]],
  ];
  for (const [packet, ...expected] of cases) assert.deepEqual(errorOf(nat.send(packet)), expected);
  assert.equal(nat.store.sessions.count, 0);
  nat.open();
});

test("the well-known prefix carries global addresses alone, whatever the pool is", () => {
  const nat = new Nat({ prefix: "64:ff9b::/96", pool: ["10.0.0.1"] });
  assert.equal(nat.send(ipv6(toServer({ to: "64:ff9b::10.1.1.1" }), udp())).counter, "dropNonGlobalAddress");
  const port = word(nat.send(ipv6(toServer({ to: "64:ff9b::11.1.1.1" }), udp())).packets[0], 20);
  const inbound = (from) => nat.send(ipv4({ from, to: "10.0.0.1", toPort: port }, udp())).counter;
  assert.deepEqual([inbound("11.1.1.1"), inbound("10.1.1.1")], ["packets4to6", "dropNonGlobalAddress"]);
});
