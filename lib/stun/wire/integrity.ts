// RFC 8489 sections 14.5 to 14.7.
import { createHmac } from "node:crypto";
import { crc32 } from "node:zlib";
import { HEADER_BYTES, isClassic, writeUint16 } from "./header.ts";

/** `sha1` is MESSAGE-INTEGRITY, and `sha256` is MESSAGE-INTEGRITY-SHA256. */
export type IntegrityHash = "sha1" | "sha256";

/** How to protect a message. `both` is for a first request under short-term credentials. */
export interface Signature {
  readonly key: Uint8Array;
  readonly hash: IntegrityHash | "both";
}

export const DIGEST_BYTES = { sha1: 20, sha256: 32 } as const;

const typeAndLength = new Uint8Array(4);

/** The value for an integrity attribute whose header is at `at`, as if the message ended with it. */
export function computeIntegrity(
  message: Uint8Array,
  at: number,
  hash: IntegrityHash,
  key: Uint8Array,
  isPadded: boolean = isClassic(message),
): Uint8Array {
  typeAndLength[0] = message[0];
  typeAndLength[1] = message[1];
  writeUint16(typeAndLength, 2, at + 4 + DIGEST_BYTES[hash] - HEADER_BYTES);
  const hmac = createHmac(hash, key).update(typeAndLength).update(message.subarray(4, at));
  // RFC 3489 section 11.2.8 and MS-TURN pad the text to a multiple of 64 bytes.
  if (isPadded) hmac.update(new Uint8Array(-at & 63));
  return hmac.digest();
}

/** The value for a FINGERPRINT whose header is at `at`. The message's length must already count it. */
export function computeFingerprint(message: Uint8Array, at: number): number {
  return (crc32(message.subarray(0, at)) ^ 0x5354554e) >>> 0;
}
