import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { concat, echo, filler, ipv4, ipv6, raw, slice, udp, word } from "../support/packets.ts";
import { forAll } from "../support/property.ts";
import { assertGives, assertRefused, assertSilentDrop, IN4, IN6, OUT4, OUT6, translate } from "./fixture.ts";

/** UDP whose IP payload is this long. */
const sized = (length) => udp(filler(length - 8));

test("DF is set exactly when the IPv4 packet exceeds 1260 bytes", () => {
  assertGives(ipv6(OUT6, sized(1240)), [ipv4({ ...OUT4, ttl: 63 }, sized(1240))]);
  assertGives(ipv6(OUT6, sized(1241)), [ipv4({ ...OUT4, ttl: 63, df: true }, sized(1241))]);
});

test("without DF, only a packet over the lowest IPv6 MTU gets a Fragment header", () => {
  assertGives(ipv4(IN4, sized(1240)), [ipv6({ ...IN6, ttl: 63 }, sized(1240))]);
  assertGives(ipv4(IN4, sized(1460)), [ipv6({ ...IN6, ttl: 63 }, sized(1460))], { lowestIpv6Mtu: 1500 });
  for (const upper of [sized(1241), echo(filler(1472))]) {
    assertGives(ipv4({ ...IN4, id: 0xbeef }, upper), [
      ipv6({ ...IN6, ttl: 63, fragment: { id: 0xbeef, more: true } }, slice(upper, 0, 1232)),
      ipv6({ ...IN6, ttl: 63, fragment: { id: 0xbeef, offset: 1232 } }, slice(upper, 1232)),
    ]);
  }
});

test("with DF, a packet over the next hop's MTU is refused with the MTU that would fit", () => {
  assertGives(ipv4({ ...IN4, df: true }, sized(1460)), [ipv6({ ...IN6, ttl: 63 }, sized(1460))]);
  assertRefused(ipv4({ ...IN4, df: true }, sized(1461)), IN4.from, "dropTooBig", [3, 4, 1480]);
  assertRefused(ipv6(OUT6, sized(1381)), OUT6.from, "dropTooBig", [2, 0, 1420], { ipv4Mtu: 1400 });
});

test("an IPv4 MTU of 900 asks IPv6 for 1280 bytes, and fragments those", () => {
  assertRefused(ipv6(OUT6, sized(1241)), OUT6.from, "dropTooBig", [2, 0, 1280], { ipv4Mtu: 900 });
  const input = ipv6(OUT6, sized(1240));
  const { packets } = translate(input, { ipv4Mtu: 900 });
  const id = word(packets[0], 4);
  assert.deepEqual(packets, [
    ipv4({ ...OUT4, ttl: 63, id, more: true }, slice(sized(1240), 0, 880)),
    ipv4({ ...OUT4, ttl: 63, id, offset: 880 }, slice(sized(1240), 880)),
  ]);
});

test("fragments keep their offset, flag and identification, and only the first has its checksum updated", () => {
  const whole = sized(2000);
  for (const [offset, end, more] of [[0, 1232, true], [1232, 2000, false]]) {
    const part = slice(whole, offset, end);
    const as4 = (ends, ttl) => ipv4({ ...ends, ttl, id: 0x5678, offset, more }, part);
    assertGives(as4(IN4, 64), [ipv6({ ...IN6, ttl: 63, fragment: { id: 0x5678, offset, more } }, part)]);
    assertGives(ipv6({ ...OUT6, fragment: { id: 0x12345678, offset, more } }, part), [as4(OUT4, 63)]);
  }
});

test("a whole packet with a Fragment header keeps its identification and never gets DF", () => {
  const { packets } = translate(ipv6({ ...OUT6, fragment: { id: 0xaaaabbbb } }, echo(filler(1400))));
  assert.deepEqual(packets, [ipv4({ ...OUT4, ttl: 63, id: 0xbbbb }, echo(filler(1400)))]);
});

test("fragments of a fragment reassemble to it, and each fits", () => {
  const sizes = fc.integer({ min: 1, max: 1100 });
  forAll(
    sizes,
    sizes,
    fc.boolean(),
    fc.integer({ min: 1280, max: 1500 }),
    (units, start, more, lowestIpv6Mtu) => {
      const data = filler(units * 8);
      const { packets } = translate(ipv4({ ...IN4, offset: start * 8, more }, raw(17, data)), {
        lowestIpv6Mtu,
      });
      let offset = start * 8;
      packets.forEach((packet, index) => {
        assert.ok(packet.length <= lowestIpv6Mtu);
        assert.equal(word(packet, 42), offset | +(more || index < packets.length - 1));
        offset += packet.length - 48;
      });
      assert.deepEqual(concat(...packets.map((packet) => packet.slice(48))), data);
    },
  );
});

test("an extension header after the Fragment header is refused, but ESP is not one", () => {
  for (const protocol of [43, 44, 51, 60]) {
    const packet = ipv6({ ...OUT6, fragment: { more: true } }, raw(protocol, filler(16)));
    assertRefused(packet, OUT6.from, "dropHeaderAfterFragment", [1, 1]);
  }
  const esp = raw(50, filler(16));
  assertGives(ipv6({ ...OUT6, fragment: { more: true } }, esp), [
    ipv4({ ...OUT4, ttl: 63, more: true }, esp),
  ]);
});

test("fragmented ICMP, and fragments that end beyond 65,535 bytes, are dropped", () => {
  assertSilentDrop(ipv4({ ...IN4, more: true }, echo()), "dropIcmpFragment");
  assertSilentDrop(ipv6({ ...OUT6, fragment: { offset: 8 } }, raw(58, filler(8))), "dropIcmpFragment");
  assertSilentDrop(ipv4({ ...IN4, offset: 65512 }, raw(17, filler(8))), "dropMalformed");
  assertSilentDrop(ipv6({ ...OUT6, fragment: { offset: 65512 } }, raw(17, filler(8))), "dropMalformed");
});
