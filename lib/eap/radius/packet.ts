// RADIUS packets (RFC 2865 sections 3 and 5), signed as EAP requires (RFC 3579 section 3).
import { Buffer } from "node:buffer";
import { createHash, createHmac, timingSafeEqual } from "node:crypto";

export const RADIUS_CODE = { request: 1, accept: 2, reject: 3, challenge: 11 } as const;

export const ATTRIBUTE = {
  userName: 1,
  framedMtu: 12,
  state: 24,
  vendorSpecific: 26,
  callingStationId: 31,
  nasIdentifier: 32,
  eapMessage: 79,
  messageAuthenticator: 80,
  chargeableUserIdentity: 89,
} as const;

export const AUTHENTICATOR_BYTES = 16;
const AUTHENTICATOR_AT = 4;
const HEADER_BYTES = 20;
const LONGEST_PACKET = 4096;
const LONGEST_VALUE = 253;

export interface Attribute {
  readonly type: number;
  readonly value: Uint8Array;
}

export interface RadiusPacket {
  readonly code: number;
  readonly identifier: number;
  readonly authenticator: Uint8Array;
  readonly attributes: readonly Attribute[];
}

/** Undefined if the packet or a value is too long. */
export function encodeRadius(
  { code, identifier, authenticator, attributes }: RadiusPacket,
): Uint8Array | undefined {
  const bytes = Buffer.concat([
    Uint8Array.of(code, identifier, 0, 0),
    authenticator,
    ...attributes.flatMap(({ type, value }) => [Uint8Array.of(type, value.length + 2), value]),
  ]);
  if (bytes.length > LONGEST_PACKET || attributes.some(({ value }) => value.length > LONGEST_VALUE)) {
    return undefined;
  }
  bytes.writeUInt16BE(bytes.length, 2);
  return bytes;
}

/** Undefined if it is malformed. Bytes beyond its Length are padding. */
export function decodeRadius(bytes: Uint8Array): RadiusPacket | undefined {
  const length = bytes[2] << 8 | bytes[3];
  if (length < HEADER_BYTES || length > Math.min(bytes.length, LONGEST_PACKET)) return undefined;
  const attributes = decodeAttributes(bytes.subarray(HEADER_BYTES, length));
  const authenticator = bytes.subarray(AUTHENTICATOR_AT, HEADER_BYTES);
  return attributes && { code: bytes[0], identifier: bytes[1], authenticator, attributes };
}

export function decodeAttributes(bytes: Uint8Array): Attribute[] | undefined {
  const attributes: Attribute[] = [];
  for (let at = 0; at < bytes.length; at += bytes[at + 1]) {
    if (at + 2 > bytes.length || bytes[at + 1] < 2 || at + bytes[at + 1] > bytes.length) return undefined;
    attributes.push({ type: bytes[at], value: bytes.subarray(at + 2, at + bytes[at + 1]) });
  }
  return attributes;
}

export function valuesOf(attributes: readonly Attribute[], wanted: number): Uint8Array[] {
  return attributes.filter(({ type }) => type === wanted).map(({ value }) => value);
}

/** RFC 3579 section 3.1. */
export function splitEap(eap: Uint8Array): Attribute[] {
  return Array.from({ length: Math.ceil(eap.length / LONGEST_VALUE) }, (_, index) => ({
    type: ATTRIBUTE.eapMessage,
    value: eap.subarray(index * LONGEST_VALUE, (index + 1) * LONGEST_VALUE),
  }));
}

export function joinEap(attributes: readonly Attribute[]): Uint8Array {
  return Buffer.concat(valuesOf(attributes, ATTRIBUTE.eapMessage));
}

const BLANK_SIGNATURE = { type: ATTRIBUTE.messageAuthenticator, value: new Uint8Array(AUTHENTICATOR_BYTES) };

/** Encodes it with a Message-Authenticator as the first attribute. */
export function encodeSigned(packet: RadiusPacket, secret: string): Uint8Array | undefined {
  const bytes = encodeRadius({ ...packet, attributes: [BLANK_SIGNATURE, ...packet.attributes] });
  bytes?.set(createHmac("md5", secret).update(bytes).digest(), HEADER_BYTES + 2);
  return bytes;
}

/**
 * Checks the Response Authenticator and the Message-Authenticator. The second is required even of a reply
 * without EAP, since the first alone can be forged (CVE-2024-3596).
 */
export function isAuthenticReply(
  reply: RadiusPacket,
  requestAuthenticator: Uint8Array,
  secret: string,
): boolean {
  const signatures = valuesOf(reply.attributes, ATTRIBUTE.messageAuthenticator);
  if (signatures.length !== 1 || signatures[0].length !== AUTHENTICATOR_BYTES) return false;
  const covered = { ...reply, authenticator: requestAuthenticator };
  const attributes = reply.attributes.map((each) =>
    each.type === BLANK_SIGNATURE.type ? BLANK_SIGNATURE : each
  );
  const [signed, blank] = [encodeRadius(covered), encodeRadius({ ...covered, attributes })];
  return signed !== undefined && blank !== undefined &&
    timingSafeEqual(signatures[0], createHmac("md5", secret).update(blank).digest()) &&
    timingSafeEqual(reply.authenticator, createHash("md5").update(signed).update(secret).digest());
}
