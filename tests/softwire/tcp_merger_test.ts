import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { Header } from "../../lib/ip/header.ts";
import { completeChecksum, Segmenter } from "../../lib/ip/offload.ts";
import { Packet } from "../../lib/ip/packet.ts";
import { readHeader } from "../../lib/ip/read_header.ts";
import { TcpMerger } from "../../lib/ip/tcp_merger.ts";
import { comparable, filler, ipv4, tcp } from "../support/packets.ts";
import { forAll } from "../support/property.ts";

const FLOW = { from: "198.51.100.2", to: "192.0.2.18", df: true };
const [held, packet, header] = [new Packet(), new Packet(), new Header()];

/** What the wire shows of these packets after merging, and how many writes that took. */
function merge(packets) {
  const wire = [];
  let writes = 0;
  const merger = new TcpMerger(held, () => {
    writes++;
    if (held.segmentSize === 0) return wire.push(held.contents().slice());
    const segmenter = new Segmenter();
    readHeader(held.view, held.start, held.end, header);
    segmenter.begin(held, header);
    while (segmenter.next(held)) {
      completeChecksum(held);
      wire.push(held.contents().slice());
    }
  });
  for (const bytes of packets) {
    packet.load(bytes, 0);
    if (!merger.take(packet)) writes += Boolean(wire.push(bytes));
  }
  merger.flush();
  return { wire: wire.map(comparable), writes };
}

function stream(steps) {
  let sequence = 0xffffff00;
  return steps.map(({ size = 101, flags = 0x10, gap = 0, fields = {}, isDamaged = false }) => {
    const bytes = ipv4(
      { ...FLOW, ...fields },
      tcp(filler(size), { sequence: (sequence += gap) >>> 0, flags }),
    );
    sequence += size;
    if (isDamaged) bytes[bytes.length - 1] ^= 1;
    return bytes;
  });
}

test("a run of segments becomes one write, up to 64 KiB", () => {
  assert.equal(merge(stream([{}, {}, {}, { size: 7, flags: 0x18 }])).writes, 1);
  const run = stream(Array(100).fill({ size: 1400 }));
  assert.deepEqual(merge(run), { wire: run.map(comparable), writes: 3 });
});

test("whatever is merged, the wire shows the same segments in the same order, damaged ones included", () => {
  const oddity = fc.constantFrom(
    ...[0, 7, 200].map((size) => ({ size })),
    ...[0x18, 0x11, 0x14, 0x50, 0x90, 0x30].map((flags) => ({ flags })),
    ...[{ ttl: 9 }, { tos: 3 }, { toPort: 9 }, { from: "198.51.100.3" }, { df: false }, {
      options: [1, 1, 1, 0],
    }].map((fields) => ({ fields })),
    { gap: 1 },
    { isDamaged: true },
  );
  forAll(fc.array(fc.oneof(fc.constant({}), oddity), { maxLength: 12 }), (steps) => {
    const packets = stream(steps);
    assert.deepEqual(merge(packets).wire, packets.map(comparable));
  });
});
