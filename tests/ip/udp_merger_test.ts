import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { Header } from "../../lib/ip/header.ts";
import { completeChecksum, Segmenter } from "../../lib/ip/offload.ts";
import { Packet } from "../../lib/ip/packet.ts";
import { readHeader } from "../../lib/ip/read_header.ts";
import { UdpMerger } from "../../lib/ip/udp_merger.ts";
import { filler, ipv4, ipv6, tcp, udp } from "../support/packets.ts";
import { forAll } from "../support/property.ts";
import { IN4, IN6 } from "../xlat/fixture.ts";

/** What reaches the wire when these packets go through a merger, and in how many sends. */
function throughMerger(packets) {
  const [packet, held, wire] = [new Packet(), new Packet(), []];
  let sends = 0;
  const send = (out) => {
    sends++;
    if (out.segmentSize === 0) return wire.push(out.contents().slice());
    const [header, segmenter] = [new Header(), new Segmenter()];
    assert.ok(readHeader(out.view, out.start, out.end, header));
    for (segmenter.begin(out, header); segmenter.next(out); wire.push(out.contents().slice())) {
      completeChecksum(out);
    }
  };
  const merger = new UdpMerger(held, () => send(held));
  for (const bytes of packets) {
    packet.load(bytes, 0);
    if (!merger.take(packet)) send(packet);
  }
  merger.flush();
  return { wire, sends };
}

test("merging changes nothing on the wire, corrupt and missing checksums included", () => {
  const kinds = [
    (id, data) => ipv4({ ...IN4, id }, udp(data)),
    (id, data) => ipv4({ ...IN4, id: id * 2 }, udp(data)),
    (id, data) => ipv4({ ...IN4, id, ttl: 9 }, udp(data)),
    (id, data) => ipv4({ ...IN4, id }, udp(data, 0)),
    (id, data) => ipv4({ ...IN4, id }, udp(data, 0x1234)),
    (id, data) => ipv4({ ...IN4, id, more: true }, udp(data)),
    (_, data) => ipv6(IN6, udp(data)),
    (_, data) => ipv6({ ...IN6, tos: 3 }, udp(data)),
    (_, data) => ipv6(IN6, tcp(data)),
  ];
  const runs = fc.array(fc.tuple(fc.constantFrom(...kinds), fc.constantFrom(0, 7, 8), fc.nat(4)));
  forAll(runs, (chosen) => {
    let id = 0xfff8;
    const packets = chosen.flatMap(([make, size, count]) =>
      Array.from({ length: count }, () => make(++id, filler(size).fill(id)))
    );
    assert.deepEqual(throughMerger(packets).wire, packets);
  });
});

test("a run is merged up to the kernel's limits", () => {
  for (const [size, sends] of [[64, 2], [1400, 3]]) {
    const packets = Array(128).fill(ipv6(IN6, udp(filler(size))));
    assert.deepEqual(throughMerger(packets), { wire: packets, sends });
  }
});
