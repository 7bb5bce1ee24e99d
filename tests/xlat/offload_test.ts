import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { HEADROOM, Packet } from "../../lib/ip/packet.ts";
import { parseOptions } from "../../lib/xlat/api.ts";
import { Translator } from "../../lib/xlat/core/translator.ts";
import { XLAT_COUNTERS } from "../../lib/xlat/counters.ts";
import { allocateSharedState } from "../../lib/xlat/shared_state.ts";
import {
  checksum,
  comparable,
  filler,
  ipv4,
  ipv6,
  pseudoHeader,
  tcp,
  u16,
  udp,
  word,
} from "../support/packets.ts";
import { forAll } from "../support/property.ts";
import { IN4, IN6, OPTIONS, OUT4, OUT6, translate } from "./fixture.ts";

/** The upper layer as the kernel hands it over: its checksum field holds the pseudo-header's sum. */
const partial = (upper) => (ends) => {
  const { protocol, bytes } = upper(ends);
  bytes.set(u16(checksum(pseudoHeader(ends, protocol, bytes.length)) ^ 0xffff), protocol === 6 ? 16 : 6);
  return { protocol, bytes };
};

function translateOffloaded(bytes, segmentSize, options = {}, checksumAt = undefined) {
  const [counts, packet, sent] = [XLAT_COUNTERS.allocate(), new Packet(), []];
  const translator = new Translator(
    parseOptions({ ...OPTIONS, ...options }),
    allocateSharedState({ isRepeatable: true }),
    counts,
    (out) => {
      sent.push({
        bytes: out.contents().slice(),
        segmentSize: out.segmentSize,
        from: out.checksumStart - out.start,
        at: out.checksumOffset,
      });
    },
  );
  const [transport, protocol] = bytes[0] >> 4 === 4 ? [20, bytes[9]] : [40, bytes[6]];
  const [checksumStart, checksumOffset] = checksumAt ?? [transport, protocol === 6 ? 16 : 6];
  packet.load(bytes, 0);
  Object.assign(packet, { segmentSize, checksumStart: HEADROOM + checksumStart, checksumOffset });
  translator.translate(packet);
  return { sent, counters: XLAT_COUNTERS.read([counts]) };
}

/** What a network card makes of a packet whose checksum is still to do. */
function finished({ bytes, from, at }) {
  if (from >= 0) bytes.set(u16(checksum(bytes.subarray(from)) || (at === 6 ? 0xffff : 0)), from + at);
  return bytes;
}

test("a large packet whose segments fit passes whole, its checksum still offloaded", () => {
  for (const [make, size] of [[tcp, 1440], [udp, 1452]]) {
    const upper = partial(make(filler(size * 40 + 1)));
    const inward = translateOffloaded(ipv4({ ...IN4, df: true }, upper), size);
    assert.deepEqual(inward.sent.map(({ bytes, segmentSize, from }) => [bytes, segmentSize, from]), [
      [ipv6({ ...IN6, ttl: 63 }, upper), size, 40],
    ]);
    assert.equal(inward.counters.packets4to6, 41);
    assert.equal(inward.counters.bytes4to6, 1480 * 41 - size + 1);
    const outward = translateOffloaded(ipv6(OUT6, upper), size);
    assert.deepEqual(outward.sent.map(({ bytes }) => comparable(bytes)), [
      comparable(ipv4({ ...OUT4, ttl: 63, df: true }, upper)),
    ]);
  }
});

test("DF follows the size of the segments, not of the whole", () => {
  const packet = ipv6(OUT6, partial(tcp(filler(20000))));
  assert.deepEqual([1220, 1221].map((size) => word(translateOffloaded(packet, size).sent[0].bytes, 6)), [
    0,
    0x4000,
  ]);
});

test("with DF, segments over the MTU get one error that tells the MTU", () => {
  const upper = partial(tcp(filler(20000)));
  const inward = translateOffloaded(ipv4({ ...IN4, df: true }, upper), 1441).sent;
  assert.deepEqual(inward.map(({ bytes, segmentSize }) => [word(bytes, 20), word(bytes, 26), segmentSize]), [[
    0x0304,
    1480,
    0,
  ]]);
  const outward = translateOffloaded(ipv6(OUT6, upper), 1361, { ipv4Mtu: 1400 }).sent;
  assert.deepEqual(outward.map(({ bytes, from }) => [word(bytes, 40), word(bytes, 46), from < 0]), [[
    0x0200,
    1420,
    true,
  ]]);
});

test("without DF, segments over the MTU give the packets that they would have given one by one", () => {
  const sizes = fc.integer({ min: 1233, max: 1460 });
  forAll(fc.constantFrom(tcp, udp), sizes, fc.integer({ min: 1461, max: 9000 }), (make, size, length) => {
    const data = filler(length);
    const oneByOne = [];
    for (let at = 0; at < length; at += size) {
      const flags = 0x10 | (at === 0 ? 0x80 : 0) | (at + size >= length ? 0x09 : 0);
      const part = data.slice(at, at + size);
      const upper = make === tcp ? tcp(part, { sequence: 0xfffff000 + at, flags }) : udp(part);
      oneByOne.push(...translate(ipv4({ ...IN4, id: 0xfffe + at / size }, upper)).packets);
    }
    const whole = make === tcp ? tcp(data, { sequence: 0xfffff000, flags: 0x99 }) : udp(data);
    assert.deepEqual(
      translateOffloaded(ipv4({ ...IN4, id: 0xfffe }, partial(whole)), size).sent.map(finished),
      oneByOne,
    );
  });
});

test("segments of 1280 bytes are fragmented for an IPv4 MTU of 900", () => {
  const { sent, counters } = translateOffloaded(ipv6(OUT6, partial(tcp(filler(2500)))), 1220, {
    ipv4Mtu: 900,
  });
  assert.deepEqual(sent.map(({ bytes }) => bytes.length), [900, 380, 900, 380, 100]);
  assert.deepEqual([counters.packets6to4, counters.packetsSegmented, counters.fragmentsCreated], [3, 1, 4]);
});

test("an offloaded checksum inside a tunnel is finished, not adjusted", () => {
  const inner = ipv4(OUT4, tcp());
  const outer = ipv4(IN4, udp(inner));
  outer.set(ipv4(OUT4, partial(tcp())), 28);
  assert.deepEqual(translateOffloaded(outer, 0, {}, [48, 16]).sent.map(finished), [
    ipv6({ ...IN6, ttl: 63 }, udp(inner)),
  ]);
  assert.equal(translateOffloaded(outer, 0, {}, [60, 16]).counters.dropMalformed, 1);
});
