// pcap and pcapng, read in pieces of any size and replayed through a translator with timers.
import assert from "node:assert/strict";
import { openCapture } from "../../../lib/ip/pcap/capture.ts";
import { PcapWriter } from "../../../lib/ip/pcap/pcap.ts";
import { formatExplanation } from "../../../lib/xlat/explain.ts";
import { Replay } from "../../../lib/xlat/replay.ts";
import { configure, embedded, HOST, POOL, SERVER } from "../../nat64/fixture.ts";
import { pcap, words } from "../../support/captures.ts";
import { concat, echo, filler, ipv4, ipv6, tcp, udp } from "../../support/packets.ts";
import { refusal } from "../engine.ts";

const OUT = { from: HOST, to: embedded(SERVER) };
const PACKETS = [
  ipv6(OUT, udp()),
  ipv4({ from: SERVER, to: POOL }, tcp([], { flags: 2 })),
  ipv6({ ...OUT, fragment: { more: true } }, echo()),
];
const LINK_HEADERS = {
  0: [2, 0, 0, 0],
  1: concat(filler(12), [0x81, 0, 0, 7, 0x86, 0xdd]),
  101: [],
  113: concat(filler(14), [8, 0]),
  276: concat([8, 0], filler(18)),
};
const framesOn = (linkType) => PACKETS.map((packet) => concat(LINK_HEADERS[linkType], packet));

/** A pcapng block, its body padded to 32 bits. */
function block(order, type, ...parts) {
  const body = concat(...parts);
  const padding = new Uint8Array(-body.length & 3);
  const length = words(order, 12 + body.length + padding.length);
  return concat(words(order, type), length, body, padding, length);
}

function pcapng(order, linkType) {
  const halves = (first, second) => order === "BE" ? first << 16 | second : second << 16 | first;
  const put = (...values) => words(order, ...values.map((value) => value >>> 0));
  const [one, two, three] = framesOn(linkType);
  const timed = (frame) => concat(put(0, 1, 5, frame.length, frame.length), frame);
  const options = concat(put(halves(9, 1)), [9, 0, 0, 0], put(halves(14, 8), 0, 0));
  return concat(
    block(order, 0x0a0d0d0a, put(0x1a2b3c4d, halves(1, 0), -1, -1)),
    block(order, 1, put(halves(linkType, 0), 0), options),
    block(order, 6, timed(one)),
    block(order, 2, timed(two)),
    block(order, 3, put(three.length), three),
    block(order, 5, put(0, 0, 0)),
  );
}

/** Gives a block a new length at both of its ends, and ends the capture there. */
function resizeBlock(bytes, random) {
  if (bytes.length < 28) return bytes;
  const view = new DataView(bytes.buffer, bytes.byteOffset);
  const little = bytes[8] === 0x4d;
  let at = 0;
  for (let skip = random.below(6); skip > 0 && at + 8 <= bytes.length; skip--) {
    at += view.getUint32(at + 4, little);
  }
  const length = 12 + 4 * random.below(16);
  if (at + length > bytes.length) return bytes;
  view.setUint32(at + 4, length, little);
  view.setUint32(at + length - 4, length, little);
  return bytes.slice(0, at + length);
}

function start(random) {
  const writer = new PcapWriter(() => {});
  const check = (explanation) => assert.doesNotMatch(formatExplanation(explanation), /undefined|NaN|[^ -~]/);
  const [plain, explaining] = [new Replay(configure(), writer), new Replay(configure(), writer, check)];
  return (bytes) => {
    const replay = random.oneIn(16) ? explaining : plain;
    const chunk = random.oneIn(8) ? random.size(100) : Infinity;
    let [at, frames] = [0, 0];
    const read = (into) => {
      const part = bytes.subarray(at, at + Math.min(chunk, into.length));
      into.set(part);
      at += part.length;
      return part.length;
    };
    const outcome = refusal(() => {
      for (const frame of openCapture(read, random.oneIn(8) ? random.size(200) : 512)) {
        assert.ok(frame.bytes.length < bytes.length && ++frames < bytes.length);
        assert.ok(Number.isInteger(frame.seconds) && frame.microseconds >= 0 && frame.microseconds < 1e6);
        replay.feed(frame);
      }
    });
    return outcome === "refused" && frames > 0 ? "damaged after a frame" : outcome;
  };
}

const seeds = (make) =>
  ["LE", "BE"].flatMap((order) => Object.keys(LINK_HEADERS).map((link) => make(order, +link)));
const common = { start, rejected: ["refused"], quickInputs: 5000 };

export const targets = [
  {
    ...common,
    name: "pcap",
    seeds: seeds((order, linkType) =>
      pcap(framesOn(linkType), { order, linkType, nanoseconds: linkType > 100 })
    ),
  },
  { ...common, name: "pcapng", seeds: seeds(pcapng), mutations: [resizeBlock] },
];
