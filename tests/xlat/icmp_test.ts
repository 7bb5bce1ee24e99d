import { test } from "node:test";
import {
  concat,
  echo,
  extension,
  filler,
  icmp,
  ipv4,
  ipv6,
  raw,
  slice,
  tcp,
  udp,
} from "../support/packets.ts";
import { assertGives, assertSilentDrop, IN4, IN6, OUT4, OUT6 } from "./fixture.ts";

// An ICMPv4 error travels inward and quotes an outward packet; an ICMPv6 error does the reverse.
const error4 = (kind, ...body) => ipv4(IN4, icmp(kind[0], kind[1], kind[2], ...body));
const error6 = (kind, ...body) => ipv6(OUT6, icmp(kind[0], kind[1], kind[2], ...body));
const became6 = (kind, ...body) => ipv6({ ...IN6, ttl: 63 }, icmp(kind[0], kind[1], kind[2], ...body));
const became4 = (kind, ...body) => ipv4({ ...OUT4, ttl: 63 }, icmp(kind[0], kind[1], kind[2], ...body));

function assert4to6(kind, expected, options = {}, upper = udp()) {
  const input = error4(kind, ipv4(OUT4, upper).slice(0, 100));
  if (expected) assertGives(input, [became6(expected, ipv6(OUT6, upper).slice(0, 120))], options);
  else assertSilentDrop(input, "dropIcmpUntranslatable");
}

function assert6to4(kind, expected, options = {}, upper = udp()) {
  const input = error6(kind, ipv6(IN6, upper));
  if (expected) assertGives(input, [became4(expected, ipv4(IN4, upper))], options);
  else assertSilentDrop(input, "dropIcmpUntranslatable");
}

const range = (length) => Array.from({ length }, (_, index) => index);

test("every ICMPv4 type and code is translated or dropped as RFC 7915 section 4.2 says", () => {
  const unreachable = (code) => {
    if ([0, 1, 5, 6, 7, 8, 11, 12].includes(code)) return [1, 0];
    if ([9, 10, 13, 15].includes(code)) return [1, 1];
    return { 2: [4, 1, 6], 3: [1, 4], 4: [2, 0, 1280] }[code];
  };
  for (const code of range(20)) {
    assert4to6([3, code], unreachable(code));
    assert4to6([11, code], [3, code]);
    assert4to6([12, code], code === 0 || code === 2 ? [4, 0] : undefined);
  }
  for (const type of range(256).filter((type) => ![0, 3, 8, 11, 12].includes(type))) {
    assert4to6([type, 0], undefined);
  }
});

test("every ICMPv6 type and code is translated or dropped as section 5.2 says", () => {
  for (const code of range(10)) {
    assert6to4([1, code], [[3, 1], [3, 10], [3, 1], [3, 1], [3, 3]][code]);
    assert6to4([3, code], [11, code]);
    assert6to4([4, code], [[12, 0], [3, 2]][code]);
  }
  for (const type of range(256).filter((type) => ![1, 2, 3, 4, 128, 129].includes(type))) {
    assert6to4([type, 0], undefined);
  }
});

test("pointers follow figures 3 and 6", () => {
  for (const pointer of range(44)) {
    const to6 = pointer >= 20
      ? undefined
      : pointer >= 16
      ? 24
      : pointer >= 12
      ? 8
      : { 0: 0, 1: 1, 2: 4, 3: 4, 8: 7, 9: 6 }[pointer];
    const to4 = pointer >= 40
      ? undefined
      : pointer >= 24
      ? 16
      : pointer >= 8
      ? 12
      : { 0: 0, 1: 1, 4: 2, 5: 2, 6: 9, 7: 8 }[pointer];
    assert4to6([12, 0, pointer << 24], to6 === undefined ? undefined : [4, 0, to6]);
    assert6to4([4, 0, pointer], to4 === undefined ? undefined : [12, 0, to4 << 24]);
  }
  assert6to4([4, 0, 0x100], undefined);
});

test("a reported MTU moves by 20, within the next hops' MTUs and never below 1280 for IPv6", () => {
  assert4to6([3, 4, 1400], [2, 0, 1420]);
  assert4to6([3, 4, 900], [2, 0, 1280]);
  assert4to6([3, 4, 9000], [2, 0, 1500]);
  assert4to6([3, 4, 9000], [2, 0, 1420], { ipv4Mtu: 1400 });
  assert6to4([2, 0, 1280], [3, 4, 1260]);
  assert6to4([2, 0, 0xffffffff], [3, 4, 1480]);
  assert6to4([2, 0, 1500], [3, 4, 1400], { ipv4Mtu: 1400 });
  assert6to4([2, 0, 0], [3, 4, 68]);
});

test("an MTU of zero is guessed from the RFC 1191 plateaus", () => {
  const jumbo = { ipv4Mtu: 9000, ipv6Mtu: 9000 };
  assert4to6([3, 4, 0], [2, 0, 1512], jumbo, udp(filler(1472)));
  assert4to6([3, 4, 0], [2, 0, 4372], jumbo, udp(filler(5000)));
  assert4to6([3, 4, 0], [2, 0, 1280], jumbo, udp(filler(1464)));
});

test("Packet Too Big about a fragment allows for the Fragment header", () => {
  const first = slice(udp(filler(99)), 0, 16);
  assertGives(error6([2, 0, 1400], ipv6({ ...IN6, fragment: { id: 7, more: true } }, first)), [
    became4([3, 4, 1372], ipv4({ ...IN4, id: 7, more: true }, first)),
  ]);
});

test("a quoted packet is translated like any other, but keeps its hop limit", () => {
  assertGives(error4([11, 0], ipv4({ ...OUT4, ttl: 1, tos: 8, options: [1, 1, 1, 0] }, tcp())), [
    became6([3, 0], ipv6({ ...OUT6, ttl: 1, tos: 8 }, tcp())),
  ]);
  assertGives(error6([3, 0], ipv6({ ...IN6, ttl: 1, extensions: [[60, 0, 1, 4, 0, 0, 0, 0]] }, tcp())), [
    became4([11, 0], ipv4({ ...IN4, ttl: 1 }, tcp())),
  ]);
  const later = raw(17, filler(16));
  assertGives(error4([11, 1], ipv4({ ...OUT4, id: 5, offset: 64 }, later)), [
    became6([3, 1], ipv6({ ...OUT6, fragment: { id: 5, offset: 64 } }, later)),
  ]);
});

test("a quoted echo keeps its own type, request or reply, however short the quote", () => {
  for (const isReply of [false, true]) {
    assert4to6([11, 0], [3, 0], {}, echo(filler(500), isReply));
    assert6to4([3, 0], [11, 0], {}, echo(filler(20), isReply));
  }
});

test("a quote of only eight bytes of TCP is enough", () => {
  assertGives(error4([3, 3], ipv4(OUT4, tcp()).slice(0, 28)), [
    became6([1, 4], ipv6(OUT6, tcp()).slice(0, 48)),
  ]);
});

test("errors are cut to 576 and 1280 bytes", () => {
  const big = udp(filler(1400));
  assertGives(error6([1, 4], ipv6(IN6, big).slice(0, 1232)), [
    became4([3, 3], ipv4({ ...IN4, df: true }, big).slice(0, 548)),
  ]);
  assertGives(error4([3, 3], ipv4(OUT4, big)), [became6([1, 4], ipv6(OUT6, big).slice(0, 1232))]);
});

test("errors that are nested, corrupt or quote no whole header are dropped", () => {
  assertSilentDrop(error4([3, 3], ipv4(OUT4, icmp(3, 3, 0, ipv4(IN4, udp())))), "dropIcmpNested");
  assertSilentDrop(error6([1, 4], ipv6(IN6, icmp(1, 4, 0, ipv6(OUT6, udp())))), "dropIcmpNested");
  assertSilentDrop(error4([3, 3], ipv4(OUT4, udp())).with(-1, 0), "dropBadChecksum");
  assertSilentDrop(error6([1, 4], ipv6(IN6, udp())).with(-1, 0), "dropBadChecksum");
  assertSilentDrop(error4([3, 3], ipv4(OUT4, udp()).slice(0, 19)), "dropIcmpBadQuote");
  assertSilentDrop(error4([3, 3], ipv6(OUT6, udp())), "dropIcmpBadQuote");
  assertSilentDrop(error6([1, 4]), "dropIcmpBadQuote");
});

const long = udp(filler(1100));
const padded = (packet, length) => concat(packet, new Uint8Array(length - packet.length));
const words4 = (bytes) => bytes / 4 << 16;
const words6 = (bytes) => bytes / 8 << 24;

test("an RFC 4884 extension moves, and the quote is repadded for the other family", () => {
  assertGives(error4([11, 0, words4(128)], ipv4(OUT4, long).slice(0, 128), extension(12)), [
    became6([3, 0, words6(144)], ipv6(OUT6, long).slice(0, 144), extension(12)),
  ]);
  assertGives(error6([3, 0, words6(128)], ipv6(IN6, long).slice(0, 128), extension(12)), [
    became4([11, 0, words4(128)], padded(ipv4(IN4, long).slice(0, 108), 128), extension(12)),
  ]);
});

test("an error too long with its extension loses quote first, then extension", () => {
  assertGives(error6([1, 4, words6(1000)], ipv6(IN6, long).slice(0, 1000), extension(48)), [
    became4([3, 3, words4(500)], ipv4(IN4, long).slice(0, 500), extension(48)),
  ]);
  assertGives(error6([1, 4, words6(200)], ipv6(IN6, long).slice(0, 200), extension(800)), [
    became4([3, 3, words4(128)], ipv4(IN4, long).slice(0, 128), extension(800).slice(0, 420)),
  ]);
});

test("an extension is left out of an error that has no length field", () => {
  assertGives(error4([3, 4, words4(128) | 1400], ipv4(OUT4, long).slice(0, 128), extension(12)), [
    became6([2, 0, 1420], ipv6(OUT6, long).slice(0, 148)),
  ]);
});

test("an RFC 4884 length under 128 is tolerated", () => {
  const [quote4, quote6] = [ipv4(OUT4, udp(filler(40))), ipv6(OUT6, udp(filler(40)))];
  for (const declared of [4, 28, 68]) {
    assertGives(error4([11, 0, words4(declared)], quote4), [became6([3, 0], quote6)]);
  }
  assertGives(error4([11, 0, words4(68)], quote4, extension(12)), [
    became6([3, 0, words6(128)], padded(quote6, 128), extension(12)),
  ]);
  for (const declared of [0, 68]) {
    assertGives(error4([11, 0, words4(declared)], padded(quote4, 128), extension(12)), [
      became6([3, 0, words6(144)], padded(quote6, 144), extension(12)),
    ]);
  }
});

test("an RFC 4884 length beyond the message means there is no extension", () => {
  assert4to6([11, 0, words4(1020)], [3, 0]);
  assert6to4([3, 0, words6(1024)], [11, 0]);
});
