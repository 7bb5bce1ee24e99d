import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { concat, echo, filler, ipv4, ipv6, raw, slice, udp, word } from "../support/packets.ts";
import { forAll } from "../support/property.ts";
import { assertPackets, Nat } from "./fixture.ts";

const fragment = (ends, upper, start, end, id = 7) => {
  const fields = { id, offset: start, more: end !== undefined };
  return ends.from.includes(":")
    ? ipv6({ ...ends, fragment: fields }, slice(upper, start, end))
    : ipv4({ ...ends, ...fields }, slice(upper, start, end));
};

/** The upper layer that these packets, in order, carry between them. */
const joined = (packets) =>
  concat(...packets.map((packet) => packet.subarray(packet[0] >> 4 === 4 ? 20 : packet[6] === 44 ? 48 : 40)));

test("UDP with or without a checksum, and ping, are translated whatever the order of their fragments", () => {
  const nat = new Nat();
  const flows = { udp: nat.open(), echo: nat.open({}, echo()) };
  const cuts = fc.uniqueArray(fc.integer({ min: 1, max: 600 }), { minLength: 1, maxLength: 6 });
  const kinds = fc.constantFrom("udp in", "udp out", "unsummed in", "echo in", "echo out");
  forAll(cuts, fc.integer({ min: 1, max: 2000 }), kinds, (order, tail, kind) => {
    const starts = [0, ...order.map((unit) => unit * 8)].sort((a, b) => a - b);
    const data = filler(starts.at(-1) + tail);
    const upper = kind.startsWith("echo") ? echo(data, kind.endsWith("in")) : udp(data);
    const { in4, in6, out4, out6 } = flows[kind.startsWith("echo") ? "echo" : "udp"];
    const [sent, seen] = kind.endsWith("in") ? [in4, in6] : [out6, out4];
    const results = order.map((unit) => unit * 8).toSpliced(tail % (order.length + 1), 0, 0).map((start) =>
      nat.send(
        fragment(
          sent,
          kind === "unsummed in" ? udp(data, 0) : upper,
          start,
          starts[starts.indexOf(start) + 1],
        ),
      )
    );
    const { packets } = results.pop();
    assert.ok(results.every(({ counter }) => counter === "fragmentsHeld"));
    assert.equal(joined(packets).toHex(), upper(seen).bytes.toHex());
    assert.ok(
      packets.every((packet) =>
        packet[0] >> 4 === 4 ? packet.length <= 1500 && !(packet[6] & 0x40) : packet.length <= 1280
      ),
    );
  });
});

test("the largest datagram passes, and one that IPv4 cannot hold does not", () => {
  const nat = new Nat();
  const { out6, out4 } = nat.open();
  const send = (upper) =>
    [nat.send(fragment(out6, upper, 32768)), nat.send(fragment(out6, upper, 0, 32768))][1];
  assert.deepEqual(joined(send(udp(filler(65507))).packets), udp(filler(65507))(out4).bytes);
  assert.equal(send(udp(filler(65508))).counter, "dropMalformed");
});

test("hosts that use one identification get different ones outside", () => {
  const nat = new Nat();
  const identifications = ["2001:db8:6::1", "2001:db8:6::2"].map((host) => {
    const { out6 } = nat.open({ host });
    nat.send(fragment(out6, udp(filler(2000)), 0, 1200));
    return word(nat.send(fragment(out6, udp(filler(2000)), 1200)).packets[0], 4);
  });
  assert.notEqual(identifications[0], identifications[1]);
});

test("a duplicate is harmless, and an overlap or a contradiction costs the datagram", () => {
  const nat = new Nat();
  const { in4, in6 } = nat.open();
  const upper = udp(filler(56));
  const run = (id, ...parts) => parts.map(([start, end]) => nat.send(fragment(in4, upper, start, end, id)));
  assertPackets(run(1, [0, 16], [0, 16], [16]).at(-1).packets, [ipv6({ ...in6, ttl: 63 }, upper)]);
  const counters = (...args) => run(...args).map(({ counter }) => counter);
  assert.deepEqual(counters(2, [0, 16], [8, 24], [16]), [
    "fragmentsHeld",
    "dropBadFragment",
    "fragmentsHeld",
  ]);
  assert.deepEqual(counters(3, [0, 12]), ["dropBadFragment"]);
  nat.send(fragment(in4, upper, 56, undefined, 4));
  assert.equal(
    nat.send(ipv4({ ...in4, id: 4, offset: 64, more: true }, raw(17, filler(8)))).counter,
    "dropBadFragment",
  );
  assert.equal(
    nat.send(ipv4({ ...in4, id: 5, offset: 65528 }, raw(17, filler(8)))).counter,
    "dropBadFragment",
  );
});

test("fragments wait 5 seconds, and a flood pushes out the oldest", () => {
  const nat = new Nat();
  const { in4 } = nat.open();
  const upper = udp(filler(56));
  const [first, last] = [
    (id) => nat.send(fragment(in4, upper, 0, 16, id)),
    (id) => nat.send(fragment(in4, upper, 16, undefined, id)).counter,
  ];
  [1, 2].forEach(first);
  nat.wait(4.9);
  assert.equal(last(1), "packets4to6");
  nat.wait(0.2);
  assert.deepEqual([nat.counters.reassemblyTimeouts, last(2)], [1, "fragmentsHeld"]);
  nat.wait(6);

  for (let id = 0; id < 4200; id++) first(id);
  assert.equal(nat.counters.reassemblyEvictions, 104);
  assert.deepEqual([last(4199), last(0)], ["packets4to6", "fragmentsHeld"]);
  const large = ipv6({ ...nat.open().out6, fragment: { more: true } }, raw(17, filler(64000)));
  for (let id = 0; id < 200; id++) assert.equal(nat.send(large.fill(id, 47, 48)).counter, "fragmentsHeld");
  assert.ok(nat.counters.reassemblyEvictions > 4200);
});
