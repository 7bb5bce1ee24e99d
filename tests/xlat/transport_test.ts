import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import {
  dccp,
  echo,
  filler,
  icmp,
  ipv4,
  ipv6,
  raw,
  slice,
  tcp,
  u16,
  udp,
  udpLite,
  word,
} from "../support/packets.ts";
import { forAll } from "../support/property.ts";
import { assertGives, assertRefused, assertSilentDrop, IN4, IN6, OUT4, OUT6, translate } from "./fixture.ts";

test("TCP, UDP, UDP-Lite, DCCP and echo come out as the other family would have built them", () => {
  const upperLayers = fc.constantFrom(tcp, udp, udpLite, dccp, echo, (data) => echo(data, true));
  forAll(
    upperLayers,
    fc.uint8Array({ maxLength: 200 }),
    fc.nat(255),
    fc.nat(0xffff),
    (make, data, host, remote) => {
      const [near, far] = [`192.0.2.${host}`, `198.51.${remote >> 8}.${remote & 255}`];
      const [near6, far6] = [`2001:db8:6::${host.toString(16)}`, `2001:db8:64::c633:${remote.toString(16)}`];
      assertGives(ipv4({ from: far, to: near }, make(data)), [
        ipv6({ from: far6, to: near6, ttl: 63 }, make(data)),
      ]);
      assertGives(ipv6({ from: near6, to: far6 }, make(data)), [
        ipv4({ from: near, to: far, ttl: 63 }, make(data)),
      ]);
    },
  );
});

/** Two bytes of data that make the checksum come out 0 between these addresses. */
const dataForZero = (make, ends, at) => u16(word(make([0, 0])(ends).bytes, at));

test("a UDP or UDP-Lite checksum that comes out 0 is sent as 0xFFFF", () => {
  for (const make of [udp, udpLite]) {
    assert.equal(word(translate(ipv4(IN4, make(dataForZero(make, IN6, 6)))).packets[0], 46), 0xffff);
    assert.equal(word(translate(ipv6(OUT6, make(dataForZero(make, OUT4, 6)))).packets[0], 26), 0xffff);
  }
  assert.equal(word(translate(ipv4(IN4, udp(dataForZero(udp, IN6, 6), 0))).packets[0], 46), 0xffff);
});

test("a TCP checksum that comes out 0 stays 0", () => {
  assert.equal(word(translate(ipv4(IN4, tcp(dataForZero(tcp, IN6, 16)))).packets[0], 56), 0);
});

test("an echo reply of nothing but zeros keeps a valid checksum", () => {
  assertGives(ipv6(OUT6, icmp(129, 0)), [ipv4({ ...OUT4, ttl: 63 }, icmp(0, 0))]);
});

test("a wrong checksum stays wrong by as much", () => {
  const [good, bad] = [ipv4(IN4, tcp()), ipv4(IN4, tcp()).with(45, 0)];
  assert.equal(word(translate(bad).packets[0], 56), word(translate(good).packets[0], 56));
});

test("a zero UDP checksum is computed, dropped or forwarded as configured", () => {
  const data = filler(33);
  const packet = ipv4(IN4, udp(data, 0));
  assertGives(packet, [ipv6({ ...IN6, ttl: 63 }, udp(data))]);
  assertGives(packet, [ipv6({ ...IN6, ttl: 63 }, udp(data, 0))], { udpZeroChecksum: "forward" });
  assertRefused(packet, IN4.from, "dropUdpZeroChecksum", [3, 13], { udpZeroChecksum: "drop" });
  assertSilentDrop(ipv4(IN4, slice(udp(data, 0), 0, 20)), "dropMalformed");
});

test("a zero UDP checksum is never adjusted: toward IPv4, in a quote, or in a fragment", () => {
  const bare = udp(filler(16), 0);
  assertGives(ipv6(OUT6, bare), [ipv4({ ...OUT4, ttl: 63 }, bare)]);
  assertGives(ipv4(IN4, icmp(3, 3, 0, ipv4(OUT4, bare))), [
    ipv6({ ...IN6, ttl: 63 }, icmp(1, 4, 0, ipv6(OUT6, bare))),
  ]);
  const first = ipv4({ ...IN4, more: true }, slice(bare, 0, 16));
  assertRefused(first, IN4.from, "dropUdpZeroChecksumFragment", [3, 13]);
  assertGives(first, [ipv6({ ...IN6, ttl: 63, fragment: { more: true } }, slice(bare, 0, 16))], {
    udpZeroChecksum: "forward",
  });
});

test("a packet that ends before its checksum is dropped", () => {
  assertSilentDrop(ipv4({ ...IN4, more: true }, slice(tcp(), 0, 16)), "dropTruncated");
  assertSilentDrop(ipv6(OUT6, raw(17, filler(7))), "dropTruncated");
});
