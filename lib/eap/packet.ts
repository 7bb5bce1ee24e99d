// EAP packets (RFC 3748 section 4).

/** RFC 3748 section 5, and RFC 5281 section 9.1. */
export const EAP_TYPE = { identity: 1, notification: 2, nak: 3, ttls: 21 } as const;

/** The outer identity that names nobody (RFC 5281 section 7.3). */
export const ANONYMOUS = "anonymous";

/** Code, Identifier and Length. */
const HEADER_BYTES = 4;
/** What comes before the data of a Request or a Response. */
export const TYPED_HEADER_BYTES = HEADER_BYTES + 1;

/** In the order of their numbers, from 1. */
const CODES = ["request", "response", "success", "failure"] as const;

export interface TypedPacket {
  code: "request" | "response";
  identifier: number;
  type: number;
  data: Uint8Array;
}

export type EapPacket = TypedPacket | { code: "success"; identifier: number } | {
  code: "failure";
  identifier: number;
};

export function encodeEap(packet: EapPacket): Uint8Array {
  const length = "type" in packet ? TYPED_HEADER_BYTES + packet.data.length : HEADER_BYTES;
  const bytes = new Uint8Array(length);
  bytes.set([CODES.indexOf(packet.code) + 1, packet.identifier, length >> 8, length]);
  if ("type" in packet) {
    bytes[HEADER_BYTES] = packet.type;
    bytes.set(packet.data, TYPED_HEADER_BYTES);
  }
  return bytes;
}

/** The packet, or undefined for one that must be discarded. Bytes beyond its Length are padding. */
export function decodeEap(bytes: Uint8Array): EapPacket | undefined {
  if (bytes.length < HEADER_BYTES) return undefined;
  const [code, identifier, length] = [CODES[bytes[0] - 1], bytes[1], bytes[2] << 8 | bytes[3]];
  if (code === undefined || length > bytes.length) return undefined;
  if (code === "success" || code === "failure") {
    return length === HEADER_BYTES ? { code, identifier } : undefined;
  }
  if (length < TYPED_HEADER_BYTES) return undefined;
  return { code, identifier, type: bytes[HEADER_BYTES], data: bytes.subarray(TYPED_HEADER_BYTES, length) };
}
