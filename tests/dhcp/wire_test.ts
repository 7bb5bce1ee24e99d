import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { Fault } from "../../lib/dhcp/options.ts";
import { readOption } from "../../lib/dhcp/wire/codec.ts";
import { BLANK_V4_MESSAGE, encodeV4Message, parseV4Message } from "../../lib/dhcp/wire/v4_message.ts";
import * as v4 from "../../lib/dhcp/wire/v4_options.ts";
import { encodeV6Message, parseV6Message } from "../../lib/dhcp/wire/v6_message.ts";
import * as v6 from "../../lib/dhcp/wire/v6_options.ts";
import { parseIpv6 } from "../../lib/ip/address.ts";
import { ipv6Prefix, parseIpv6Prefix } from "../../lib/ip/prefix.ts";
import { anyIpv4 as anyWord, anyIpv6, forAll } from "../support/property.ts";

const hex = (text) => Uint8Array.fromHex(text.replace(/\s/g, ""));
const upTo = (max) => fc.integer({ min: 0, max });
const bytes = (minLength, maxLength) => fc.uint8Array({ minLength, maxLength, size: "max" });
const record = (model) => fc.record(model, { noNullPrototype: true });
const anyOptions = fc.array(record({ code: upTo(0xffff), body: bytes(0, 40) }));
const anyPrefix = fc.tuple(anyIpv6, upTo(128)).map(([address, length]) => ipv6Prefix(address, length));
const CODECS = [...Object.values(v4), ...Object.values(v6)].filter(({ parse }) => parse);

test("a Relay-reply laid out by hand from RFC 8415 is read layer by layer", () => {
  const relayed = parseV6Message(hex(`0d 01 20010db8000000000000000000000001 fe800000000000000000000000000002
    0012 0002 6574  0009 0031  07 abcdef
    0019 0029 00000007 000003e8 000007d0  001a 0019 00000bb8 00000fa0 38 20010db8001234000000000000000000`));
  assert.deepEqual([relayed.type, relayed.hopCount, relayed.peerAddress], [13, 1, parseIpv6("fe80::2")]);
  const reply = parseV6Message(readOption(relayed.options, v6.RELAY_MESSAGE));
  const { options, ...ia } = readOption(reply.options, v6.IA_PD);
  assert.deepEqual([reply.type, reply.transactionId, ia], [7, 0xabcdef, { iaid: 7, t1: 1000, t2: 2000 }]);
  assert.deepEqual(readOption(options, v6.IA_PREFIX), {
    preferredLifetime: 3000,
    validLifetime: 4000,
    prefix: parseIpv6Prefix("2001:db8:12:3400::/56"),
  });
});

test("a DHCPv4 option's parts join in the order options, file, sname", () => {
  const message = new Uint8Array(250);
  message.set(hex("3d 01 03 ff"), 44);
  message.set(hex("00 3d 01 02 ff"), 108);
  message.set(hex("63825363 34 01 03 3d 01 01 ff"), 236);
  assert.deepEqual(parseV4Message(message).options, [{ code: 61, body: hex("010203") }]);
  message[242] = 0x04;
  assert.equal(parseV4Message(message).reason, "bad-value");
  message.set(hex("3d 09"), 240);
  assert.equal(parseV4Message(message).reason, "truncated");
});

test("messages of both families come back as they were written", () => {
  const plain = record({
    type: fc.constantFrom(1, 7, 20, 21),
    transactionId: upTo(0xffffff),
    options: anyOptions,
  });
  const relayed = record({
    type: fc.constantFrom(12, 13),
    hopCount: upTo(255),
    linkAddress: anyIpv6,
    peerAddress: anyIpv6,
    options: anyOptions,
  });
  forAll(
    fc.oneof(plain, relayed),
    (message) => assert.deepEqual(parseV6Message(encodeV6Message(message)), message),
  );
  const code = fc.integer({ min: 1, max: 254 }).filter((code) => code !== 52);
  const words = ["transactionId", "ciaddr", "yiaddr", "siaddr", "giaddr"].map((name) => [name, anyWord]);
  const anyV4 = record({
    op: upTo(255),
    hardwareType: upTo(255),
    hardwareAddress: bytes(0, 16),
    hops: upTo(255),
    seconds: upTo(0xffff),
    flags: upTo(0xffff),
    ...Object.fromEntries(words),
    options: fc.uniqueArray(record({ code, body: bytes(0, 600) }), {
      selector: ({ code }) => code,
      maxLength: 3,
    }),
  });
  forAll(anyV4, (message) => assert.deepEqual(parseV4Message(encodeV4Message(message)), message));
});

test("option values come back as they were written", () => {
  for (
    const [codec, values] of [
      [v6.IA_PD, record({ iaid: anyWord, t1: anyWord, t2: anyWord, options: anyOptions })],
      [v6.IA_PREFIX, record({ preferredLifetime: anyWord, validLifetime: anyWord, prefix: anyPrefix })],
      [v6.STATUS, record({ code: upTo(0xffff), message: fc.string({ unit: "grapheme" }) })],
      [v6.DHCP4O6_SERVERS, fc.array(anyIpv6)],
      [v6.S46_PRIORITY, fc.uniqueArray(upTo(0xffff), { minLength: 1 })],
      [v6.S46_BIND_PREFIX, anyPrefix],
      [v6.CLIENT_ID, bytes(3, 130)],
      [v4.LEASE_TIME, anyWord],
      [v4.PARAMETER_REQUESTS, fc.array(upTo(255))],
    ]
  ) forAll(values, (value) => assert.deepEqual(codec.parse(codec.encode(value)), value));
});

test("any bytes give a value that can be written again, or a fault", () => {
  const header = encodeV4Message(BLANK_V4_MESSAGE).subarray(0, -1);
  forAll(bytes(0, 48), (body) => {
    const codecs = [...CODECS, { parse: parseV6Message, encode: encodeV6Message }, {
      parse: (tail) => parseV4Message(Uint8Array.of(...header, ...tail)),
    }];
    for (const { parse, encode } of codecs) {
      const value = parse(body);
      assert.notEqual(value, undefined);
      if (encode && !(value instanceof Fault)) assert.deepEqual(parse(encode(value)), value);
    }
  });
  assert.equal(v6.S46_PRIORITY.parse(hex("005e 005e")).reason, "bad-value");
  assert.equal(
    readOption([1, 2].map((byte) => ({ code: 7, body: Uint8Array.of(byte) })), v6.PREFERENCE).reason,
    "repeated-option",
  );
});
