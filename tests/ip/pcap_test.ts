import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import fc from "fast-check";
import { openCapture } from "../../lib/ip/pcap/capture.ts";
import { ipPacketOf } from "../../lib/ip/pcap/link.ts";
import { PcapWriter } from "../../lib/ip/pcap/pcap.ts";
import { pcap, words } from "../support/captures.ts";
import { mustRun, scratch } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";
import { concat, filler } from "../support/packets.ts";
import { forAll } from "../support/property.ts";

/** Reads a capture that arrives `chunk` bytes at a time. */
function framesOf(bytes, chunk = Infinity) {
  let at = 0;
  const read = (into) => {
    const part = bytes.subarray(at, at + Math.min(chunk, into.length));
    into.set(part);
    at += part.length;
    return part.length;
  };
  return Array.from(openCapture(read), (frame) => ({ ...frame, bytes: frame.bytes.slice() }));
}

const expectedFrames = (frames, linkType = 101) =>
  frames.map((bytes, n) => ({ linkType, seconds: 1000 + n, microseconds: 5, bytes }));
const someFrames = fc.array(fc.uint8Array({ maxLength: 100 }), { maxLength: 8 });

test("pcap reads the same in either byte order and time unit, however it arrives", () => {
  forAll(
    someFrames,
    fc.constantFrom("LE", "BE"),
    fc.boolean(),
    fc.integer({ min: 1, max: 99 }),
    (frames, order, nanoseconds, chunk) => {
      assert.deepEqual(framesOf(pcap(frames, { order, nanoseconds }), chunk), expectedFrames(frames));
    },
  );
});

test("what is written reads back, past the size of either buffer", () => {
  const frames = Array.from({ length: 30 }, (_, n) => filler(60000 + n));
  const parts = [];
  const writer = new PcapWriter((bytes) => parts.push(bytes.slice()));
  frames.forEach((frame, n) => writer.add(frame, 1000 + n, 5));
  writer.flush();
  assert.deepEqual(framesOf(concat(...parts)), expectedFrames(frames));
});

testNeeding(["editcap"], "pcapng as Wireshark writes it gives the same frames, section after section", () => {
  using files = scratch();
  const frames = [filler(61), filler(1500), filler(42)];
  const converted = [false, true].map((nanoseconds) => {
    const source = files.file("in.pcap", pcap(frames, { linkType: nanoseconds ? 1 : 101, nanoseconds }));
    mustRun(["editcap", "-F", "pcapng", "-a", "2:a comment", source, files.file("out.pcapng")]);
    return readFileSync(files.file("out.pcapng"));
  });
  assert.deepEqual(framesOf(concat(...converted), 7), [
    ...expectedFrames(frames),
    ...expectedFrames(frames, 1),
  ]);
});

const block = (type, ...body) => {
  const length = concat(...body).length + 12;
  return concat(words("BE", type, length), ...body, words("BE", length));
};
const BIG_ENDIAN_PCAPNG = concat(
  block(0x0a0d0d0a, words("BE", 0x1a2b3c4d, 0x10000, 0xffffffff, 0xffffffff)),
  // Times in 1/1024 s, offset by 100 s.
  block(1, words("BE", 101 << 16, 0, 9 << 16 | 1, 0x8a000000, 14 << 16 | 8, 0, 100)),
  block(0xbad, filler(8)),
  block(6, words("BE", 0, 0, 1536, 3, 3), [1, 2, 3, 0]),
  block(3, words("BE", 2), [4, 5, 0, 0]),
);

test("big-endian pcapng, binary time units, simple packets and unknown blocks are read", () => {
  assert.deepEqual(framesOf(BIG_ENDIAN_PCAPNG), [
    { linkType: 101, seconds: 101, microseconds: 500000, bytes: Uint8Array.of(1, 2, 3) },
    { linkType: 101, seconds: 0, microseconds: 0, bytes: Uint8Array.of(4, 5) },
  ]);
});

test("a fraction of a second or more is carried into the seconds", () => {
  const capture = pcap([filler(1)]);
  capture.set(words("LE", 2_000_007), 28);
  assert.deepEqual(framesOf(capture).map(({ seconds, microseconds }) => [seconds, microseconds]), [[
    1002,
    7,
  ]]);
});

test("the IP packet is found on each kind of link", () => {
  const ip = Uint8Array.of(0x45, 1, 2);
  const headers = [
    [1, concat(filler(12), [8, 0])],
    [1, concat(filler(12), [0x88, 0xa8, 0, 5, 0x81, 0, 0, 7, 0x86, 0xdd])],
    [113, concat(filler(14), [8, 0])],
    [113, concat(filler(14), [0x81, 0, 0, 7, 8, 0])],
    [276, concat([0x86, 0xdd], filler(18))],
    [0, [2, 0, 0, 0]],
    [228, []],
  ];
  for (const [linkType, header] of headers) assert.deepEqual(ipPacketOf(linkType, concat(header, ip)), ip);
  assert.equal(ipPacketOf(1, concat(filler(12), [8, 6], ip)), undefined);
  assert.equal(ipPacketOf(1, concat(filler(12), [0x81, 0, 0])), undefined);
});
