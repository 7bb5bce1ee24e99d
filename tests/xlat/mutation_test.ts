import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { createSiitTranslator } from "../../mod.ts";
import {
  checksum,
  concat,
  echo,
  extension,
  filler,
  icmp,
  ipv4,
  ipv6,
  tcp,
  u16,
  udp,
  word,
} from "../support/packets.ts";
import { IN4, IN6, OPTIONS, OUT4, OUT6 } from "./fixture.ts";

const HAIRPIN = { from: OUT6.from, to: "2001:db8:64::c000:20b" };
const SEEDS = [
  ipv4({ ...IN4, options: [131, 7, 8, 1, 2, 3, 4, 0] }, tcp()),
  ipv4({ ...IN4, more: true }, udp(filler(1400))),
  ipv4(IN4, udp(filler(9), 0)),
  ipv4({ ...IN4, to: OPTIONS.ipv4Addr }, echo()),
  ipv4(IN4, icmp(11, 0, 32 << 16, ipv4({ ...OUT4, more: true }, udp(filler(100))), extension(16))),
  ipv4(IN4, icmp(3, 4, 0, ipv4(OUT4, echo()))),
  ipv6(
    { ...OUT6, extensions: [[0, 0, 1, 4, 0, 0, 0, 0], [43, 0, 0, 0, 0, 0, 0, 0]], fragment: {} },
    udp(filler(1100)),
  ),
  ipv6(OUT6, icmp(3, 0, 16 << 24, ipv6({ ...IN6, fragment: {} }, echo(filler(72))), extension(600))),
  ipv6(HAIRPIN, icmp(2, 0, 1300, ipv6({ from: HAIRPIN.to, to: HAIRPIN.from }, tcp()))),
  ipv6(HAIRPIN, echo()),
];

/** Puts lengths and checksums right again, so that a mutation gets past the first checks. */
function repair(packet) {
  const seal = (at, from, to, covered = []) => {
    packet.fill(0, at, at + 2).set(u16(checksum(concat(covered, packet.subarray(from, to)))), at);
  };
  if (packet[0] >> 4 === 4) {
    packet.set(u16(packet.length), 2);
    seal(10, 0, (packet[0] & 15) * 4);
    if (packet[9] === 1) seal(22, 20);
  } else {
    packet.set(u16(packet.length - 40), 4);
    if (packet[6] === 58) {
      seal(42, 40, undefined, concat(packet.subarray(8, 40), u16(58), u16(packet.length - 40)));
    }
  }
}

test("no mutation of a packet throws, goes uncounted, or makes a malformed packet", () => {
  const translator = createSiitTranslator({ ...OPTIONS, ipv4Mtu: 576, icmpRate: Infinity });
  const reached = new Set();
  const byte = fc.oneof(fc.constantFrom(0, 1, 2, 3, 4, 6, 17, 43, 44, 58, 60, 128, 255), fc.nat(255));
  const edits = fc.array(fc.tuple(fc.nat(110), byte), { maxLength: 4 });
  const check = (seed, changes, length, isRepaired) => {
    const packet = seed.slice(0, length ?? undefined);
    for (const [at, value] of changes) packet[at] = value;
    if (isRepaired && packet.length >= 44) repair(packet);
    const { packets, counter } = translator.translate(packet);
    assert.ok(counter in translator.counters());
    reached.add(counter);
    for (const out of packets) {
      if (out[0] === 0x45) {
        assert.ok(word(out, 2) === out.length && out.length <= 576 && checksum(out.subarray(0, 20)) === 0);
      } else assert.ok(out[0] >> 4 === 6 && word(out, 4) + 40 === out.length && out.length <= 1500);
    }
  };
  const lengths = fc.option(fc.nat(200), { freq: 2 });
  fc.assert(fc.property(fc.constantFrom(...SEEDS), edits, lengths, fc.boolean(), check), {
    seed: 7915,
    numRuns: 20_000,
  });
  assert.ok(reached.size >= 20, `only reached ${[...reached]}`);
});
