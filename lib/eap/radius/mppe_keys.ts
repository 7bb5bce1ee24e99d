// The MSK as an Access-Accept carries it: in two halves, each hidden as RFC 2548 section 2.4.2 describes.
import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { ATTRIBUTE, type Attribute, decodeAttributes, valuesOf } from "./packet.ts";

const MICROSOFT = Uint8Array.of(0, 0, 0x01, 0x37);
const SEND_KEY = 16;
const RECEIVE_KEY = 17;
const KEY_BYTES = 32;
const SALT_BYTES = 2;
const BLOCK_BYTES = 16;

/** Undefined unless both halves are there, and whole. */
export function masterSessionKeyIn(
  attributes: readonly Attribute[],
  requestAuthenticator: Uint8Array,
  secret: string,
): Uint8Array | undefined {
  const microsoft = valuesOf(attributes, ATTRIBUTE.vendorSpecific)
    .filter((value) => Buffer.compare(value.subarray(0, MICROSOFT.length), MICROSOFT) === 0)
    .flatMap((value) => decodeAttributes(value.subarray(MICROSOFT.length)) ?? []);
  const [first, second] = [RECEIVE_KEY, SEND_KEY].map((type) => {
    const hidden = valuesOf(microsoft, type).at(0);
    return hidden && revealKey(hidden, requestAuthenticator, secret);
  });
  return first && second && Uint8Array.of(...first, ...second);
}

function revealKey(
  value: Uint8Array,
  requestAuthenticator: Uint8Array,
  secret: string,
): Uint8Array | undefined {
  const hidden = value.subarray(SALT_BYTES);
  if (hidden.length <= KEY_BYTES || hidden.length % BLOCK_BYTES !== 0) return undefined;
  const plain = new Uint8Array(hidden.length);
  let chained: Uint8Array = Buffer.concat([requestAuthenticator, value.subarray(0, SALT_BYTES)]);
  for (let at = 0; at < hidden.length; at += BLOCK_BYTES) {
    const mask = createHash("md5").update(secret).update(chained).digest();
    chained = hidden.subarray(at, at + BLOCK_BYTES);
    plain.set(chained.map((byte, index) => byte ^ mask[index]), at);
  }
  return plain[0] === KEY_BYTES ? plain.subarray(1, 1 + KEY_BYTES) : undefined;
}
