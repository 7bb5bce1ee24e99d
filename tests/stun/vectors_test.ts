// The test vectors of RFC 5769 section 2, and of RFC 8489 appendix B.1 as erratum 6268 corrects it.
import assert from "node:assert/strict";
import { test } from "node:test";
import { longTermKey, shortTermKey, userhash } from "../../lib/stun/auth/keys.ts";
import { FEATURE_ANONYMITY, nonceFeatures } from "../../lib/stun/auth/nonce.ts";
import { verifyShortTerm } from "../../lib/stun/auth/short_term.ts";
import { field } from "../../lib/stun/wire/attribute.ts";
import * as A from "../../lib/stun/wire/attributes.ts";
import { parseMessage } from "../../lib/stun/wire/message.ts";
import { at, build, hex, parsed } from "./fixture.ts";

const REQUEST = hex(`00010058 2112a442 b7e7a701 bc34d686 fa87dfae 80220010 5354554e 20746573 7420636c 69656e74
  00240004 6e0001ff 80290008 932ff9b1 51263b36 00060009 6576746a 3a683676 59202020
  00080014 9aeaa70c bfd8cb56 781ef2b5 b2d3f249 c1b571a2 80280004 e57a3bcf`);
const IPV4_RESPONSE = hex(`0101003c 2112a442 b7e7a701 bc34d686 fa87dfae 8022000b 74657374 20766563 746f7220
  00200008 0001a147 e112a643 00080014 2b91f599 fd9e90c3 8c7489f9 2af9ba53 f06be7d7 80280004 c07d4c96`);
const IPV6_RESPONSE = hex(`01010048 2112a442 b7e7a701 bc34d686 fa87dfae 8022000b 74657374 20766563 746f7220
  00200014 0002a147 0113a9fa a5d3f179 bc25f4b5 bed2b9d9
  00080014 a382954e 4be67bf1 1784c97c 8292c275 bfe3ed41 80280004 c8fb0b4c`);
const LONG_TERM_REQUEST = hex(`00010060 2112a442 78ad3433 c6ad72c0 29da412e
  00060012 e3839ee3 8388e383 aae38383 e382afe3 82b90000
  0015001c 662f2f34 39396b39 35346436 4f4c3334 6f4c3946 53547679 36347341
  0014000b 6578616d 706c652e 6f726700 00080014 f6702465 6dd64a3e 02b8e071 2e85c9a2 8ca89666`);
const SHA256_REQUEST = hex(`00010090 2112a442 78ad3433 c6ad72c0 29da412e
  001e0020 4a3cf38f ef6992bd a952c678 0417da0f 24819415 569e60b2 05c46e41 407f1704
  00150029 6f624d61 744a6f73 32414141 43662f2f 3439396b 39353464 364f4c33 346f4c39 46535476 79363473 41000000
  0014000b 6578616d 706c652e 6f726700 001d0004 00020000
  001c0020 b5c7bf00 5b6c52a2 1c51c5e8 92f81924 136296cb 927c4314 9309278c c6518e65`);

const SHORT_TERM_KEY = shortTermKey("VOkJxbRl1RmTxUk/WvJxBt");
const USER = "マトリックス";

test("RFC 5769 2.1: a request under short-term credentials", () => {
  const request = parsed(REQUEST);
  assert.deepEqual([request.class, request.method, request.get(A.SOFTWARE)], [
    "request",
    1,
    "STUN test client",
  ]);
  assert.deepEqual(request.unknownRequired(A.understood()), [0x24]);
  assert.ok(verifyShortTerm(request, (name) => name === "evtj:h6vY" ? SHORT_TERM_KEY : undefined).ok);
  assert.equal(request.verify(shortTermKey("another")), false);
});

test("RFC 5769 2.2 and 2.3: responses of both families", () => {
  for (
    const [bytes, mapped] of [[IPV4_RESPONSE, "192.0.2.1:32853"], [
      IPV6_RESPONSE,
      "[2001:db8:1234:5678:11:2233:4455:6677]:32853",
    ]]
  ) {
    const response = parsed(bytes);
    assert.deepEqual([response.class, response.get(A.SOFTWARE), response.get(A.XOR_MAPPED_ADDRESS)], [
      "success",
      "test vector",
      at(mapped),
    ]);
    assert.ok(response.verify(SHORT_TERM_KEY));
    // The vectors pad with spaces, so the value to send is one that does too.
    const software = {
      ...A.SOFTWARE,
      write: (message, start, text) => A.SOFTWARE.write(message, start, `${text} `) - 1,
    };
    const again = build([field(software, "test vector"), field(A.XOR_MAPPED_ADDRESS, at(mapped))], {
      class: "success",
      transactionId: response.transactionId,
      signature: { key: SHORT_TERM_KEY, hash: "sha1" },
      fingerprint: true,
    });
    assert.deepEqual(again, bytes);
  }
});

test("RFC 5769 2.4: a request under long-term credentials", () => {
  const key = longTermKey(USER, "example.org", "TheMatrIX");
  const request = parsed(LONG_TERM_REQUEST);
  assert.ok(request.verify(key));
  const fields = [
    field(A.USERNAME, USER),
    field(A.NONCE, "f//499k954d6OL34oL9FSTvy64sA"),
    field(A.REALM, "example.org"),
  ];
  assert.deepEqual(
    build(fields, { transactionId: request.transactionId, signature: { key, hash: "sha1" } }),
    LONG_TERM_REQUEST,
  );
});

test("RFC 8489 B.1: USERHASH and SHA-256", () => {
  const key = longTermKey(USER, "example.org", "TheMatrIX", "sha256");
  const request = parsed(SHA256_REQUEST);
  assert.ok(request.verify(key));
  assert.equal(nonceFeatures(request.get(A.NONCE)), FEATURE_ANONYMITY);
  const fields = [
    field(A.USERHASH, userhash(USER, "example.org")),
    field(A.NONCE, "obMatJos2AAACf//499k954d6OL34oL9FSTvy64sA"),
    field(A.REALM, "example.org"),
    field(A.PASSWORD_ALGORITHM, { algorithm: 2, parameters: new Uint8Array(0) }),
  ];
  assert.deepEqual(
    build(fields, { transactionId: request.transactionId, signature: { key, hash: "sha256" } }),
    SHA256_REQUEST,
  );
});

test("RFC 8489 9.2.2: the example key", () => {
  assert.equal(longTermKey("user", "realm", "pass").toHex(), "8493fbc53ba582fb4c044c456bdc40eb");
});

test("no single bit of a signed vector can change unnoticed", () => {
  const signed = [[LONG_TERM_REQUEST, "md5"], [SHA256_REQUEST, "sha256"]];
  for (const [bytes, algorithm] of signed) {
    const key = longTermKey(USER, "example.org", "TheMatrIX", algorithm);
    for (let bit = 0; bit < bytes.length * 8; bit++) {
      const message = parseMessage(bytes.with(bit >> 3, bytes[bit >> 3] ^ (1 << (bit & 7))));
      assert.ok(typeof message === "string" || !message.verify(key), `bit ${bit}`);
    }
  }
});
