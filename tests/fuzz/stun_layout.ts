// What the STUN and TURN targets share: the layout, the mending of signatures, and the check of what is sent.
import assert from "node:assert/strict";
import { readUint16, writeUint32 } from "../../lib/stun/wire/header.ts";
import { computeFingerprint, computeIntegrity } from "../../lib/stun/wire/integrity.ts";
import { parseMessage } from "../../lib/stun/wire/message.ts";

const isChannelData = (bytes) => bytes[0] >> 6 === 1;

export const STUN_LAYOUT = {
  lengths: (bytes) => [{ at: 2, size: 2, from: isChannelData(bytes) ? 4 : 20 }],
  tlv: (bytes) => isChannelData(bytes) ? undefined : { from: 20, align: 4 },
};

/** Calls `visit(type, at, length)` for each whole attribute, with `at` at its header. */
export function eachAttribute(bytes, align, visit) {
  for (let at = 20, length; at + 4 <= bytes.length; at += 4 + Math.ceil(length / align) * align) {
    length = readUint16(bytes, at + 2);
    if (at + 4 + length <= bytes.length) visit(readUint16(bytes, at), at, length);
  }
}

/** Signs in place. `keys` has the key for each hash. */
export function mend(bytes, keys) {
  eachAttribute(bytes, 4, (type, at, length) => {
    const hash = type === 0x08 && length === 20 ? "sha1" : type === 0x1c && length === 32 ? "sha256" : "";
    if (hash) bytes.set(computeIntegrity(bytes, at, hash, keys[hash]), at + 4);
    if (type === 0x8028 && length === 4) writeUint32(bytes, at + 4, computeFingerprint(bytes, at));
  });
}

/** Parses what we sent, which must be a message with no malformed value among these attributes. */
export function wellFormed(bytes, attributes, parse = parseMessage) {
  const message = parse(bytes);
  assert.equal(typeof message, "object", "we sent a malformed message");
  for (const attribute of attributes) {
    assert.ok(!message.has(attribute) || message.get(attribute) !== undefined, attribute.name);
  }
  return message;
}

/** The bytes in one to three pieces, as a stream may deliver them. */
export function chunksOf(bytes, random) {
  if (!random.oneIn(4)) return [bytes];
  const [one, other] = [random.below(bytes.length), random.below(bytes.length)].sort((a, b) => a - b);
  return [bytes.subarray(0, one), bytes.subarray(one, other), bytes.subarray(other)].filter(({ length }) =>
    length > 0
  );
}
