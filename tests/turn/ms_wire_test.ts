import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { test } from "node:test";
import fc from "fast-check";
import { field } from "../../lib/stun/wire/attribute.ts";
import { Framer } from "../../lib/stun/wire/framing.ts";
import * as ms from "../../lib/turn/ms_wire/attributes.ts";
import * as framing from "../../lib/turn/ms_wire/framing.ts";
import { encodeMsMessage, parseMsMessage } from "../../lib/turn/ms_wire/message.ts";
import { ReplayWindow, WINDOW } from "../../lib/turn/server/ms/replay_window.ts";
import { anyIpv4, forAll } from "../support/property.ts";
import { build, msAllocated } from "./ms_simulation.ts";
import { World } from "./simulation.ts";

const bytes = (minLength, maxLength = minLength) => fc.uint8Array({ minLength, maxLength });
const record = (shape) => fc.record(shape, { noNullPrototype: true });
const endpoint = record({ address: anyIpv4, port: fc.nat(0xffff) });
const VALUES = new Map([
  ...[
    ms.MAPPED_ADDRESS,
    ms.ALTERNATE_SERVER,
    ms.DESTINATION_ADDRESS,
    ms.REMOTE_ADDRESS,
    ms.XOR_MAPPED_ADDRESS,
  ]
    .map((attribute) => [attribute, endpoint]),
  ...[ms.LIFETIME, ms.BANDWIDTH, ms.VERSION].map((attribute) => [attribute, anyIpv4]),
  ...[ms.USERNAME, ms.DATA, ms.NONCE].map((attribute) => [attribute, bytes(0, 128)]),
  [ms.REALM, fc.string()],
  [ms.SEQUENCE_NUMBER, record({ connectionId: bytes(20), number: anyIpv4 })],
  [ms.SERVICE_QUALITY, record({ streamType: fc.nat(0xffff), delivery: fc.nat(0xffff) })],
]);

test("every attribute survives a round trip, and the signature survives no changed bit", () => {
  forAll(fc.tuple(...VALUES.values()), bytes(16), bytes(16), fc.nat(), (values, id, key, bit) => {
    const attributes = [...VALUES.keys()];
    const encoded = encodeMsMessage(4, id, attributes.map((one, at) => field(one, values[at])), key);
    const message = parseMsMessage(encoded);
    assert.deepEqual([attributes.map((one) => message.get(one)), message.verify(key)], [values, true]);
    encoded[(bit >> 3) % encoded.length] ^= 1 << (bit & 7);
    assert.ok(!parseMsMessage(encoded)?.verify(key));
  });
});

test("nothing is padded but what is signed, even if the ID begins with STUN's cookie", () => {
  forAll(
    bytes(0, 200),
    bytes(12),
    fc.constantFrom("2112a442", "00000000"),
    bytes(16),
    (data, rest, start, key) => {
      const id = Buffer.concat([Buffer.from(start, "hex"), rest]);
      assert.deepEqual(
        Buffer.from(encodeMsMessage(4, id, [field(ms.DATA, data)], key)),
        build(4, { data }, key, id),
      );
    },
  );
});

test("XOR Mapped Address has the examples of section 2.2.2.15", () => {
  const masked = (id) =>
    encodeMsMessage(0x103, Uint8Array.fromHex(id.padEnd(32, "0")), [
      field(ms.XOR_MAPPED_ADDRESS, { address: 0x11223344, port: 0x1122 }),
    ]).toHex();
  assert.deepEqual([masked("4455").slice(-12, -8), masked("aabbccdd").slice(-8)], ["5577", "bb99ff99"]);
});

test("a message is improper without the cookie first, with a wrong length, or with anything after its signature", () => {
  const good = build(3, { lifetime: 1 });
  assert.ok(parseMsMessage(good));
  for (
    const bad of [
      build(3, { cookie: undefined, lifetime: 0x72c64bc6 }),
      build(0x4003, {}),
      good.subarray(0, -1),
      Buffer.from(good).fill(5, 31, 32),
      build(3, { integrity: Buffer.alloc(20), lifetime: 1 }),
    ]
  ) assert.equal(parseMsMessage(bad), undefined);
});

test("signed requests with values of any length meet no bug in the server", async () => {
  const world = new World({ msTurn: true });
  const client = await msAllocated(world);
  const names = [
    "username",
    "destination",
    "data",
    "nonce",
    "realm",
    "bandwidth",
    "version",
    "sequence",
    "quality",
  ];
  forAll(
    fc.constantFrom(3, 4, 6, 0x115),
    fc.dictionary(fc.constantFrom(...names), bytes(0, 30)),
    (type, attributes) => {
      const usual = {
        username: "alice",
        realm: "example.org",
        nonce: client.nonce,
        sequence: client.sequence(),
      };
      // The simulated server throws its bugs.
      client.deliver(build(type, { ...usual, ...attributes }, client.key));
    },
  );
  assert.equal(world.sockets.size, 1);
});

test("frames come out of a stream however it is cut, and other bytes are refused", () => {
  forAll(
    fc.array(fc.tuple(fc.constantFrom(2, 3), bytes(0, 300))),
    fc.integer({ min: 1, max: 50 }),
    (sent, step) => {
      const stream = Buffer.concat(sent.map(([type, content]) => framing.encodeFrame(type, content)));
      const [framer, got] = [new Framer(framing.msFrameLength), []];
      for (let at = 0; at < stream.length; at += step) {
        framer.push(
          stream.subarray(at, at + step),
          (frame) => got.push([frame[0], Uint8Array.from(frame.subarray(4))]),
        );
      }
      assert.deepEqual(got, sent);
    },
  );
  for (const bad of [[4, 0, 0, 0], [2, 1, 0, 0]]) {
    assert.equal(new Framer(framing.msFrameLength).push(Uint8Array.from(bad), () => {}), false);
  }
});

test("a peer's stream is cut between RFC 4571 packets, and nothing of any other is lost", () => {
  forAll(fc.array(bytes(8, 300)), bytes(0, 20), (contents, tail) => {
    const packets = contents.map((content) => Buffer.from([content.length >> 8, content.length, ...content]));
    assert.deepEqual(framing.piecesOf(Buffer.concat(packets)), packets);
    assert.deepEqual(
      Buffer.concat(framing.piecesOf(Buffer.concat([...packets, tail]))),
      Buffer.concat([...packets, tail]),
    );
  });
  assert.deepEqual(framing.piecesOf(new Uint8Array(70_000)).map(({ length }) => length), [64_000, 6000]);
});

test("the replay window agrees with a model that remembers everything", () => {
  const request = fc.tuple(
    fc.oneof(fc.nat(5), fc.nat(5).map((low) => low + WINDOW - 2), fc.nat(900)),
    fc.integer({ min: 1, max: 3 }),
  );
  forAll(fc.constantFrom(1, 2), fc.array(request, { size: "medium" }), (uses, requests) => {
    const [window, passed] = [new ReplayWindow(uses), []];
    for (const [number, tag] of requests) {
      const tags = passed.filter(([other]) => other === number).map(([, other]) => other);
      const isNew = passed.every(([other]) => other - number < WINDOW) && tags.length < uses &&
        !tags.includes(tag);
      assert.equal(window.accept(number, tag), isNew);
      if (isNew) passed.push([number, tag]);
    }
  });
});
