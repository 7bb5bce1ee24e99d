import assert from "node:assert/strict";
import { test } from "node:test";
import { createSiitTranslator } from "../../mod.ts";
import { concat, echo, filler, icmp, ipv4, ipv6, raw, udp, word } from "../support/packets.ts";
import {
  assertGives,
  assertRefused,
  assertSilentDrop,
  IN4,
  IN6,
  OPTIONS,
  OUT4,
  OUT6,
  translate,
} from "./fixture.ts";

const PADDED_OPTIONS = [0, 1, 4, 0, 0, 0, 0];
const routing = (segmentsLeft) => [43, 0, 4, segmentsLeft, 0, 0, 0, 0];

test("TOS and traffic class are copied, the flow label is not, and the hop limit falls by one", () => {
  assertGives(ipv4({ ...IN4, tos: 0xb9, ttl: 2 }, udp()), [ipv6({ ...IN6, tos: 0xb9, ttl: 1 }, udp())]);
  assertGives(ipv6({ ...OUT6, tos: 0xb9, flow: 0xfffff, ttl: 255 }, udp()), [
    ipv4({ ...OUT4, tos: 0xb9, ttl: 254 }, udp()),
  ]);
});

test("tos replaces the packet's own in both directions", () => {
  assertGives(ipv4({ ...IN4, tos: 0xb8 }, udp()), [ipv6({ ...IN6, ttl: 63 }, udp())], { tos: 0 });
  assertGives(ipv6({ ...OUT6, tos: 0xb8 }, udp()), [ipv4({ ...OUT4, tos: 32, ttl: 63 }, udp())], { tos: 32 });
});

test("an expiring hop limit gets Time Exceeded", () => {
  for (const ttl of [0, 1]) {
    assertRefused(ipv4({ ...IN4, ttl }, echo()), IN4.from, "dropHopLimit", [11, 0]);
    assertRefused(ipv6({ ...OUT6, ttl }, udp(filler(1400))), OUT6.from, "dropHopLimit", [3, 0]);
  }
});

test("no error is sent about an error, or about a later IPv4 fragment", () => {
  assertSilentDrop(ipv4({ ...IN4, ttl: 1 }, icmp(3, 3, 0, ipv4(OUT4, udp()))), "dropHopLimit");
  assertSilentDrop(ipv6({ ...OUT6, ttl: 1 }, icmp(1, 4, 0, ipv6(IN6, udp()))), "dropHopLimit");
  assertSilentDrop(ipv4({ ...IN4, ttl: 1, offset: 8 }, raw(17, filler(8))), "dropHopLimit");
});

test("IPv4 options are left out, but a source route still to follow is refused", () => {
  const route = (type, pointer) => [1, type, 7, pointer, 203, 0, 113, 9];
  for (const options of [route(7, 4), route(131, 8), route(137, 8), [0, 131, 7, 4]]) {
    assertGives(ipv4({ ...IN4, options }, udp()), [ipv6({ ...IN6, ttl: 63 }, udp())]);
  }
  for (const options of [route(131, 4), route(137, 4)]) {
    assertRefused(ipv4({ ...IN4, options }, udp()), IN4.from, "dropSourceRoute", [3, 5]);
  }
  for (const options of [[7, 0, 0, 0], [7, 5, 4, 0], [1, 1, 1, 7]]) {
    assertSilentDrop(ipv4({ ...IN4, options }, udp()), "dropMalformed");
  }
});

test("IPv6 extension headers are skipped, but a Routing header with segments left is refused", () => {
  const [hopByHop, destination] = [[0, ...PADDED_OPTIONS], [60, ...PADDED_OPTIONS]];
  const extensions = [hopByHop, destination, routing(0), destination];
  assertGives(ipv6({ ...OUT6, extensions }, udp()), [ipv4({ ...OUT4, ttl: 63 }, udp())]);
  assertRefused(ipv6({ ...OUT6, extensions: [hopByHop, routing(1)] }, udp()), OUT6.from, "dropSourceRoute", [
    4,
    0,
    51,
  ]);
  assertSilentDrop(ipv6({ ...OUT6, extensions: [destination, hopByHop] }, udp()), "dropMalformed");
  assertSilentDrop(ipv6({ ...OUT6, extensions: [[60, 200, 0, 0, 0, 0, 0, 0]] }, udp()), "dropMalformed");
});

test("every other protocol passes with its payload untouched", () => {
  const special = [0, 1, 2, 6, 17, 33, 43, 44, 58, 60, 136];
  for (let protocol = 0; protocol < 256; protocol++) {
    if (special.includes(protocol)) continue;
    const upper = raw(protocol, filler(24));
    assertGives(ipv4(IN4, upper), [ipv6({ ...IN6, ttl: 63 }, upper)]);
    assertGives(ipv6(OUT6, upper), [ipv4({ ...OUT4, ttl: 63 }, upper)]);
  }
});

test("protocol numbers that would forge a header in the other family are dropped", () => {
  for (const protocol of [0, 2, 43, 44, 58, 60]) {
    assertSilentDrop(ipv4(IN4, raw(protocol, filler(16))), "dropForeignProtocol");
  }
  assertSilentDrop(ipv6(OUT6, raw(1, filler(16))), "dropForeignProtocol");
});

test("illegal addresses are dropped silently, also when a prefix hides them", () => {
  for (const address of ["0.0.0.0", "127.0.0.1", "169.254.0.1", "224.0.0.1", "255.255.255.255"]) {
    assertSilentDrop(ipv4({ ...IN4, from: address }, udp()), "dropIllegalSource");
    assertSilentDrop(ipv4({ ...IN4, to: address }, udp()), "dropIllegalDestination");
  }
  for (const address of ["::", "::1", "fe80::1", "ff02::1", "2001:db8:64::7f00:1", "2001:db8:64::e000:1"]) {
    assertSilentDrop(ipv6({ ...OUT6, from: address }, udp()), "dropIllegalSource");
    assertSilentDrop(ipv6({ ...OUT6, to: address }, udp()), "dropIllegalDestination");
  }
});

test("link padding is ignored; a short packet and a bad header checksum are dropped", () => {
  const packet = ipv4(IN4, udp());
  assertGives(concat(packet, filler(10)), [ipv6({ ...IN6, ttl: 63 }, udp())]);
  assertSilentDrop(packet.slice(0, -1), "dropTruncated");
  assertSilentDrop(ipv6(OUT6, udp()).slice(0, -1), "dropTruncated");
  assertSilentDrop(packet.with(8, 9), "dropBadChecksum");
  assertSilentDrop(new Uint8Array(0), "dropMalformed");
});

test("IPv4 identifications do not repeat within a flow, and differ between translators", () => {
  const packet = ipv6(OUT6, udp());
  const translator = createSiitTranslator(OPTIONS);
  const identifications = Array.from(
    { length: 65536 },
    () => word(translator.translate(packet).packets[0], 4),
  );
  assert.equal(new Set(identifications).size, 65536);
  assert.ok(new Set([1, 2, 3, 4].map(() => word(translate(packet).packets[0], 4))).size > 1);
});
