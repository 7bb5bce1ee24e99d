import assert from "node:assert/strict";
import { test } from "node:test";
import { createSiitTranslator } from "../../mod.ts";
import { BR, br, MAP_E, ONE, REMOTE, SHARED, wrap } from "../softwire/fixture.ts";
import { comparable, echo, filler, icmp, ipv4, ipv6, slice, udp } from "../support/packets.ts";
import { assertGives, assertRefused, assertSilentDrop, IN4, OPTIONS, OUT4, OUT6 } from "./fixture.ts";

const TO_OWN4 = { from: IN4.from, to: OPTIONS.ipv4Addr };
const TO_OWN6 = { from: OUT6.from, to: OPTIONS.ipv6Addr };
const reply = ({ from, to }) => ({ from: to, to: from });

test("it answers ping in both families, whatever the hop limit", () => {
  assertGives(ipv4({ ...TO_OWN4, ttl: 1 }, echo(filler(57))), [ipv4(reply(TO_OWN4), echo(filler(57), true))]);
  assertGives(ipv6({ ...TO_OWN6, ttl: 1 }, echo(filler(57))), [ipv6(reply(TO_OWN6), echo(filler(57), true))]);
  assertSilentDrop(ipv4(TO_OWN4, echo()).with(-1, 0), "dropBadChecksum");
});

test("it answers a fragmented ping, unless a fragment comes too late", () => {
  const [ping, pong] = [echo(filler(1400)), echo(filler(1400), true)];
  const [head, tail] = [slice(ping, 0, 1232), slice(ping, 1232)];
  const cases = [
    [
      ipv4({ ...TO_OWN4, more: true }, head),
      ipv4({ ...TO_OWN4, offset: 1232 }, tail),
      ipv4(reply(TO_OWN4), pong),
    ],
    [
      ipv6({ ...TO_OWN6, fragment: { more: true } }, head),
      ipv6({ ...TO_OWN6, fragment: { offset: 1232 } }, tail),
      ipv6(reply(TO_OWN6), pong),
    ],
  ];
  for (const [first, last, answer] of cases) {
    const translator = createSiitTranslator(OPTIONS);
    assert.equal(translator.translate(last, 0).counter, "fragmentsHeld");
    assert.deepEqual(translator.translate(first, 1).packets.map(comparable), [comparable(answer)]);
    translator.translate(first, 2);
    assert.deepEqual(translator.translate(last, 6000).packets, []);
    assert.equal(translator.counters().reassemblyTimeouts, 1);
  }
});

test("a traceroute to it ends with Port Unreachable, and other ICMP is not answered", () => {
  assertRefused(ipv4(TO_OWN4, udp()), TO_OWN4.from, "dropForTranslator", [3, 3]);
  assertRefused(ipv6(TO_OWN6, udp()), TO_OWN6.from, "dropForTranslator", [1, 4]);
  assertSilentDrop(ipv4(TO_OWN4, echo(filler(8), true)), "dropForTranslator");
  assertSilentDrop(ipv4(TO_OWN4, icmp(3, 3, 0, ipv4(OUT4, udp()))), "dropForTranslator");
});

test("its own addresses are derived from each other and from the prefix", () => {
  const ownAddresses = (options) => {
    const translator = createSiitTranslator({ prefix: OPTIONS.prefix, eam: OPTIONS.eam, ...options });
    const [error4] = translator.translate(ipv4({ ...IN4, ttl: 1 }, udp())).packets;
    const [error6] = translator.translate(ipv6({ ...OUT6, ttl: 1 }, udp())).packets;
    return [error4.slice(12, 16).join("."), error6.slice(8, 24).toHex()];
  };
  assert.deepEqual(ownAddresses({}), ["192.0.0.8", "20010db80064000000000000c0000008"]);
  assert.deepEqual(ownAddresses({ prefix: "64:ff9b::/96" }), [
    "192.0.0.8",
    "0064ff9b0001000000000000c0000008",
  ]);
  assert.deepEqual(ownAddresses({ ipv4Addr: "192.0.2.1" }), [
    "192.0.2.1",
    "20010db8000600000000000000000001",
  ]);
  assert.deepEqual(ownAddresses({ ipv6Addr: "2001:db8:64::cb00:7101" })[0], "203.0.113.1");
});

const expiring = ipv4({ ...IN4, ttl: 1 }, udp());
const errorsFor = (translator, packet, times) =>
  times.flatMap((time) => translator.translate(packet, time).packets).length;

test("its errors are limited to a rate, with a second's burst", () => {
  const translator = createSiitTranslator({ ...OPTIONS, icmpRate: 10 });
  assert.equal(errorsFor(translator, expiring, Array(50).fill(1e12)), 10);
  assert.equal(errorsFor(translator, expiring, Array.from({ length: 3000 }, (_, ms) => 1e12 + ms + 1)), 30);
  const { dropHopLimit, icmpErrorsSent, icmpErrorsSuppressed } = translator.counters();
  assert.deepEqual([dropHopLimit, icmpErrorsSent, icmpErrorsSuppressed], [3050, 40, 3010]);
  // Neither a flood of other errors nor a clock set back silences path MTU discovery.
  assert.equal(errorsFor(translator, ipv4({ ...IN4, df: true }, udp(filler(1472))), [1e12 + 3000]), 1);
  assert.equal(errorsFor(translator, expiring, [0]), 1);
});

test("its errors can be turned off, or left unlimited", () => {
  assert.equal(errorsFor(createSiitTranslator({ ...OPTIONS, icmpRate: 0 }), expiring, [0, 5000]), 0);
  assert.equal(
    errorsFor(createSiitTranslator({ ...OPTIONS, icmpRate: Infinity }), expiring, Array(2000).fill(0)),
    2000,
  );
});

test("a ping that is only routed through it is refused, and a redirect gets no error", () => {
  const routed = ipv6({ ...TO_OWN6, extensions: [[43, 0, 253, 1, 0, 0, 0, 0]] }, echo());
  assertRefused(routed, TO_OWN6.from, "dropSourceRoute", [4, 0, 43]);
  assertSilentDrop(ipv6({ ...OUT6, ttl: 1 }, icmp(137, 0, 0, filler(32))), "dropHopLimit");
});

test("as a packet's destination, it skips, drops or reports an unknown option as its type asks", () => {
  const option = (type) => ({ extensions: [[60, 0, 0, 1, 0, type, 1, 0xff]] });
  const ping = (type) => ipv6({ ...TO_OWN6, ...option(type) }, echo());
  assertGives(ping(0x1e), [ipv6(reply(TO_OWN6), echo(filler(8), true))]);
  assertSilentDrop(ping(0x5e), "dropUnknownOption");
  for (const type of [0x9e, 0xde]) assertRefused(ping(type), TO_OWN6.from, "dropUnknownOption", [4, 2, 45]);

  const relay = br(MAP_E);
  const inner = ipv4({ from: SHARED, fromPort: ONE.port, to: REMOTE.ipv4 }, udp());
  const outcomes = [0x1e, 0x5e].map((type) => relay.send(wrap(ONE.address, BR, inner, option(type))).counter);
  assert.deepEqual(outcomes, ["packets6to4", "dropUnknownOption"]);
});
