import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { test } from "node:test";
import fc from "fast-check";
import { formatEndpoint, parseEndpoint, socketEndpoint } from "../../lib/ip/endpoint.ts";
import { defineAttribute, field, opaque } from "../../lib/stun/wire/attribute.ts";
import * as A from "../../lib/stun/wire/attributes.ts";
import { Framer, stunFrameLength } from "../../lib/stun/wire/framing.ts";
import { MESSAGE_CLASSES } from "../../lib/stun/wire/header.ts";
import { parseMessage } from "../../lib/stun/wire/message.ts";
import { anyIpv4, anyIpv6, forAll } from "../support/property.ts";
import { at, build, hex, parsed } from "./fixture.ts";

const uint16 = fc.integer({ min: 0, max: 65535 });
const endpoint = fc.tuple(fc.oneof(anyIpv4, anyIpv6), uint16).map(([address, port]) => ({ address, port }));
const text = fc.string({ unit: "grapheme", maxLength: 20 });
const phrase = text.map((value) => `${value}.`);
const entry = fc.tuple(uint16, fc.uint8Array({ maxLength: 9 })).map(([algorithm, parameters]) => ({
  algorithm,
  parameters,
}));
const raw = (type, bytes) => field(defineAttribute(type, "RAW", opaque()), bytes);
const KEY = hex("0102030405");

const ATTRIBUTES = Object.values(A).filter((value) => typeof value === "object");
const VALUES = new Map([
  ...ATTRIBUTES.filter(({ name }) => /ADDRESS|SERVER|ORIGIN|FROM/.test(name)).map((
    attribute,
  ) => [attribute, endpoint]),
  ...[A.USERNAME, A.REALM, A.NONCE, A.ALTERNATE_DOMAIN].map((attribute) => [attribute, text]),
  [A.SOFTWARE, phrase],
  [A.USERHASH, fc.uint8Array({ minLength: 32, maxLength: 32 })],
  [A.PASSWORD, fc.uint8Array()],
  [
    A.ERROR_CODE,
    fc.tuple(fc.integer({ min: 300, max: 699 }), phrase).map(([code, reason]) => ({ code, reason })),
  ],
  [A.UNKNOWN_ATTRIBUTES, fc.uniqueArray(uint16)],
  [A.PASSWORD_ALGORITHM, entry],
  [A.PASSWORD_ALGORITHMS, fc.array(entry, { maxLength: 4 })],
  [A.CHANGE_REQUEST, fc.tuple(fc.boolean(), fc.boolean()).map(([address, port]) => ({ address, port }))],
  [A.PADDING, fc.nat(2000)],
  [A.RESPONSE_PORT, uint16],
]);
const anyField = fc.oneof(
  ...[...VALUES].map(([attribute, values]) => values.map((value) => field(attribute, value))),
);
const anyFields = fc.uniqueArray(anyField, { selector: ({ attribute }) => attribute.type });

test("every method, class and attribute comes back as it was sent, in both dialects", () => {
  const protection = fc.record({
    hash: fc.constantFrom("sha1", "sha256", "both"),
    fingerprint: fc.boolean(),
    classic: fc.boolean(),
  });
  forAll(
    fc.nat(0xfff),
    fc.constantFrom(...MESSAGE_CLASSES),
    anyFields,
    protection,
    (method, kind, fields, { hash, ...options }) => {
      const message = parsed(
        build(fields, { method, class: kind, signature: { key: KEY, hash }, ...options }),
      );
      assert.deepEqual([message.method, message.class, message.isClassic], [method, kind, options.classic]);
      for (const { attribute, value } of fields) assert.deepEqual(message.get(attribute), value);
      assert.deepEqual([message.verify(KEY, "sha1"), message.verify(KEY, "sha256")], [
        hash !== "sha256",
        hash !== "sha1",
      ]);
      assert.equal(message.has(A.FINGERPRINT), options.fingerprint);
    },
  );
});

test("no value of any attribute, and no damage to a message, makes a reader throw", () => {
  forAll(fc.uint8Array({ maxLength: 40 }), (value) => {
    for (const attribute of ATTRIBUTES) {
      const message = parseMessage(build([raw(attribute.type, value)]));
      if (typeof message !== "string") {
        assert.deepEqual([message.getAll(attribute).length, message.verify(KEY)], [1, false]);
      }
    }
  });
  forAll(anyFields, fc.nat(), fc.nat(255), (fields, place, byte) => {
    const bytes = build(fields);
    const message = parseMessage(bytes.with(place % bytes.length, byte));
    if (typeof message !== "string") ATTRIBUTES.forEach((attribute) => message.get(attribute));
    assert.equal(typeof parseMessage(bytes.subarray(0, place % bytes.length)), "string");
  });
});

test("each fault has its name, and a malformed value is present but undefined", () => {
  const header = (length) => `0001${length} 2112a442 000000000000000000000000`;
  assert.equal(parseMessage(hex("4000 0010 00000000000000000000000000000000")), "not-stun");
  assert.equal(parseMessage(hex(`${header("0004")}`)), "bad-length");
  assert.equal(parseMessage(hex(`${header("0002")} 0000`)), "bad-length");
  assert.equal(parseMessage(hex(`${header("0004")} 80220001`)), "bad-attribute");
  assert.equal(parseMessage(hex(`${header("0008")} 80280004 00000000`)), "bad-fingerprint");
  const malformed = [
    [A.XOR_MAPPED_ADDRESS, "00030000 00000000"],
    [A.MAPPED_ADDRESS, "00020000 00000000"],
    [A.USERNAME, "ff"],
    [A.ERROR_CODE, "00000464"],
    [A.PASSWORD_ALGORITHMS, "00010004"],
  ];
  for (const [attribute, value] of malformed) {
    const message = parsed(build([raw(attribute.type, hex(value))]));
    assert.deepEqual([message.has(attribute), message.get(attribute)], [true, undefined], attribute.name);
  }
});

test("attributes after the integrity are ignored, and a truncated SHA-256 is not accepted", () => {
  const signed = build([], { signature: { key: KEY, hash: "sha1" } });
  const extended = Uint8Array.of(...signed.with(3, signed[3] + 12), ...hex("00060001 78000000 77770000"));
  const message = parsed(extended);
  assert.deepEqual([message.verify(KEY), message.has(A.USERNAME), message.unknownRequired(A.understood())], [
    true,
    false,
    [],
  ]);

  const head = build().with(3, 20);
  const truncated = Uint8Array.of(
    ...head,
    ...hex("001c0010"),
    ...createHmac("sha256", KEY).update(head).digest().subarray(0, 16),
  );
  assert.equal(parsed(truncated).verify(KEY), false);
});

test("RFC 3489: values fill whole words, and the HMAC's text is padded to 64 bytes", () => {
  const fields = [field(A.ERROR_CODE, { code: 420, reason: "No" }), field(A.UNKNOWN_ATTRIBUTES, [0x24])];
  const bytes = build(fields, { classic: true, signature: { key: KEY, hash: "sha1" } });
  assert.deepEqual(bytes.slice(20, 40), hex("00090008 00000414 4e6f2020 000a0004 00240024"));
  const digest = createHmac("sha1", KEY).update(bytes.subarray(0, 40)).update(new Uint8Array(24)).digest();
  assert.equal(bytes.subarray(44).toHex(), digest.toHex());
});

test("padding is zero even after a longer message or a failed one", () => {
  build([raw(0x8000, new Uint8Array(64).fill(255))]);
  assert.throws(() => build([raw(0x8000, new Uint8Array(65535).fill(255))]), RangeError);
  assert.throws(() => build([field(A.USERNAME, "x".repeat(764))]), RangeError);
  assert.deepEqual(
    build([field(A.USERNAME, "a"), field(A.PADDING, 8)]).slice(20),
    hex("00060001 61000000 00260008 0000000000000000"),
  );
});

test("a stream gives the same frames however it is cut, also with a second kind of frame", () => {
  const withChannels = (bytes) =>
    bytes[0] !== 0x40 ? stunFrameLength(bytes) : bytes.length < 2 ? 0 : 2 + bytes[1];
  const frame = fc.oneof(
    anyFields.map((fields) => build(fields)),
    fc.uint8Array().map((data) => Uint8Array.of(0x40, data.length, ...data)),
  );
  forAll(
    fc.array(frame, { maxLength: 5 }),
    fc.array(fc.integer({ min: 1, max: 90 }), { minLength: 1 }),
    (frames, sizes) => {
      const stream = Uint8Array.from(frames.flatMap((bytes) => [...bytes]));
      const [framer, found] = [new Framer(withChannels), []];
      for (let start = 0, turn = 0; start < stream.length; turn++) {
        assert.ok(
          framer.push(
            stream.subarray(start, start += sizes[turn % sizes.length]),
            (bytes) => found.push(bytes),
          ),
        );
      }
      assert.deepEqual([found, framer.pending], [frames, 0]);
    },
  );
  assert.equal(new Framer().push(new TextEncoder().encode("GET / HTTP/1.1"), assert.fail), false);
  assert.equal(new Framer(stunFrameLength, 100).push(hex("00010100"), assert.fail), false);
});

test("transport addresses as text", () => {
  forAll(endpoint, (value) => assert.deepEqual(parseEndpoint(formatEndpoint(value), undefined, 0), value));
  assert.deepEqual([parseEndpoint("::1", 5), parseEndpoint("[::1]", 5)], [at("[::1]:5"), at("[::1]:5")]);
  assert.deepEqual([socketEndpoint("::ffff:192.0.2.1", 5), socketEndpoint("fe80::1%eth0", 5)], [
    at("192.0.2.1:5"),
    at("[fe80::1]:5"),
  ]);
  for (
    const bad of [
      "192.0.2.1",
      "192.0.2.1:",
      "192.0.2.1:0",
      "192.0.2.1:65536",
      "[192.0.2.1]:1",
      "example.org:1",
    ]
  ) {
    assert.throws(() => parseEndpoint(bad), { code: "invalid-input" }, bad);
  }
});
