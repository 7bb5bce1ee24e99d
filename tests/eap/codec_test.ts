import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { test } from "node:test";
import fc from "fast-check";
import { decodeEap, encodeEap } from "../../lib/eap/packet.ts";
import { masterSessionKeyIn } from "../../lib/eap/radius/mppe_keys.ts";
import {
  decodeRadius,
  encodeRadius,
  isAuthenticReply,
  joinEap,
  splitEap,
} from "../../lib/eap/radius/packet.ts";
import { decodeAvps, decodePap, encodeAvps, encodePap } from "../../lib/eap/ttls_avp.ts";
import { decodeFrame, encodeFrame, Fragmenter } from "../../lib/eap/ttls_framing.ts";
import { forAll } from "../support/property.ts";
import { hex, hideMsk, signReply, toHex } from "./support.ts";

const byte = fc.nat(255);
const bytes = (maxLength, minLength = 0) => fc.uint8Array({ minLength, maxLength, size: "max" });
const record = (model) => fc.record(model, { noNullPrototype: true });
const plain = (encoded) => Uint8Array.from(encoded);

const anyEap = fc.oneof(
  record({ code: fc.constantFrom("request", "response"), identifier: byte, type: byte, data: bytes(300) }),
  record({ code: fc.constantFrom("success", "failure"), identifier: byte }),
);
const anyAvps = fc.array(
  record({ code: fc.nat(), vendor: fc.constantFrom(0, 311), mandatory: fc.boolean(), data: bytes(40) }),
);
const anyRadius = record({
  code: byte,
  identifier: byte,
  authenticator: bytes(16, 16),
  attributes: fc.array(record({ type: fc.nat(79), value: bytes(253) }), { maxLength: 4 }),
});

test("EAP packets survive encoding and padding, but not truncation", () => {
  assert.equal(
    toHex(encodeEap({ code: "response", identifier: 7, type: 3, data: hex("15") })),
    "020700060315",
  );
  forAll(anyEap, bytes(3), fc.nat(), (packet, padding, cut) => {
    const encoded = encodeEap(packet);
    assert.deepEqual(decodeEap(Uint8Array.of(...encoded, ...padding)), packet);
    assert.equal(decodeEap(encoded.subarray(0, cut % encoded.length)), undefined);
  });
  for (const bad of ["00010004", "05010004", "01010004", "0301000500", "01010003 01"]) {
    assert.equal(decodeEap(hex(bad)), undefined, bad);
  }
});

test("TTLS frames and AVPs survive encoding", () => {
  const total = fc.option(fc.nat(0xffffffff), { nil: undefined });
  forAll(
    record({ start: fc.boolean(), more: fc.boolean(), version: fc.nat(7), total, data: bytes(50) }),
    anyAvps,
    (frame, avps) => {
      assert.deepEqual(decodeFrame(plain(encodeFrame(frame))), frame);
      assert.deepEqual(decodeAvps(plain(encodeAvps(avps))), avps);
    },
  );
});

test("PAP pads the password, and takes nothing else that is mandatory", () => {
  const [name, password] = ["00000001 4000000b 626f6200", `00000002 40000018 7077${"00".repeat(14)}`];
  assert.deepEqual(plain(encodePap("bob", "pw")), hex(name + password));
  assert.deepEqual(decodePap(hex(`${password} 00000063 00000008 ${name}`)), {
    user: hex("626f62"),
    password: hex("7077"),
  });
  for (const bad of [name, name + name, name + name + password, `${name + password} 00000063 40000008`]) {
    assert.equal(decodePap(hex(bad)), undefined, bad);
  }
});

test("a message of any length crosses in fragments that fit", () => {
  forAll(bytes(700), fc.integer({ min: 100, max: 200 }), (message, largest) => {
    const sides = [new Fragmenter(largest, 700), new Fragmenter(largest, 700)];
    let arrival = { kind: "reply", frame: sides[0].send(message) };
    for (let turn = 1; arrival.kind === "reply"; turn++) {
      assert.ok(5 + arrival.frame.length <= largest);
      arrival = sides[turn % 2].receive(decodeFrame(arrival.frame));
    }
    assert.deepEqual(plain(arrival.message), message);
  });
});

test("reassembly refuses what is too long or inconsistent", () => {
  for (
    const [frames, reason] of [
      [["c0 ffffffff 00"], /over 4 bytes/],
      [["40 000000", "40 0000"], /over 4 bytes/],
      [["c0 00000003 00", "00 00"], /another length/],
      [["c0 00000002 00", "40 00"], /another length/],
      [["40"], /empty fragment/],
      [["20"], /second Start/],
      [["01 00"], /version/],
    ]
  ) {
    const fragmenter = new Fragmenter(100, 4);
    assert.match(frames.map((frame) => fragmenter.receive(decodeFrame(hex(frame)))).at(-1).reason, reason);
  }
  const sender = new Fragmenter(100, 4);
  sender.send(new Uint8Array(200));
  assert.match(sender.receive({ data: hex("00") }).reason, /in place of an acknowledgement/);
});

test("RADIUS packets and the EAP in them survive encoding, up to 4096 bytes", () => {
  forAll(anyRadius, bytes(800), (packet, eap) => {
    assert.deepEqual(decodeRadius(Uint8Array.of(...encodeRadius(packet), 0)), packet);
    const carrier = decodeRadius(encodeRadius({ ...packet, attributes: splitEap(eap) }));
    assert.deepEqual(plain(joinEap(carrier.attributes)), eap);
  });
  const header = { code: 1, identifier: 0, authenticator: new Uint8Array(16) };
  assert.equal(encodeRadius({ ...header, attributes: splitEap(new Uint8Array(4044)) }).length, 4096);
  assert.equal(encodeRadius({ ...header, attributes: splitEap(new Uint8Array(4045)) }), undefined);
  assert.equal(encodeRadius({ ...header, attributes: [{ type: 1, value: new Uint8Array(254) }] }), undefined);
});

test("a RADIUS reply with any bit changed is not authentic", () => {
  forAll(anyRadius, fc.nat(), (request, bit) => {
    const reply = signReply(request, 2, request.attributes, "secret");
    assert.ok(isAuthenticReply(decodeRadius(reply), request.authenticator, "secret"));
    reply[(bit >> 3) % reply.length] ^= 1 << (bit & 7);
    const changed = decodeRadius(reply);
    assert.ok(!changed || !isAuthenticReply(changed, request.authenticator, "secret"));
  });
});

test("the MSK needs both MPPE keys", () => {
  forAll(bytes(64, 64), bytes(16, 16), (msk, authenticator) => {
    const keys = hideMsk(msk, { authenticator }, "secret");
    assert.deepEqual(masterSessionKeyIn(keys, authenticator, "secret"), msk);
    assert.equal(masterSessionKeyIn(keys.slice(1), authenticator, "secret"), undefined);
  });
});

test("no decoder throws on damaged input", () => {
  const valid = fc.oneof(anyEap.map(encodeEap), anyAvps.map(encodeAvps), anyRadius.map(encodeRadius));
  forAll(valid, fc.nat(30), byte, fc.nat(60), (encoded, at, value, length) => {
    const damaged = plain(encoded).fill(value, at, at + 1).slice(0, length);
    for (const decode of [decodeEap, decodeFrame, decodePap, decodeRadius]) {
      assert.doesNotThrow(() => decode(damaged));
    }
    const vendor = { type: 26, value: Buffer.concat([hex("00000137"), damaged]) };
    assert.equal(masterSessionKeyIn([vendor], new Uint8Array(16), "secret"), undefined);
  });
});
