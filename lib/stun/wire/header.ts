// RFC 8489 section 5.
import { randomFillSync } from "node:crypto";

export const HEADER_BYTES = 20;
export const MAGIC_COOKIE = 0x2112a442;
/** The longest message that the length field can describe. */
export const LONGEST_MESSAGE = HEADER_BYTES + 0xfffc;

export const BINDING = 0x001;
/** RFC 3489 section 8.2. */
export const SHARED_SECRET = 0x002;

export const MESSAGE_CLASSES = ["request", "indication", "success", "error"] as const;
export type MessageClass = typeof MESSAGE_CLASSES[number];

/** The 16 bytes after the length: the magic cookie and 96 bits, or in RFC 3489 all 128 bits. */
export type TransactionId = Uint8Array;

export function readUint16(bytes: Uint8Array, at: number): number {
  return (bytes[at] << 8) | bytes[at + 1];
}

export function readUint32(bytes: Uint8Array, at: number): number {
  return ((bytes[at] << 24) | (bytes[at + 1] << 16) | (bytes[at + 2] << 8) | bytes[at + 3]) >>> 0;
}

export function writeUint16(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = value >>> 8;
  bytes[at + 1] = value;
}

export function writeUint32(bytes: Uint8Array, at: number, value: number): void {
  writeUint16(bytes, at, value >>> 16);
  writeUint16(bytes, at + 2, value);
}

export function padded(length: number): number {
  return (length + 3) & ~3;
}

/** Whether the message that starts these bytes is RFC 3489's, which has no magic cookie. */
export function isClassic(message: Uint8Array): boolean {
  return readUint32(message, 4) !== MAGIC_COOKIE;
}

export function messageType(method: number, messageClass: MessageClass): number {
  const bits = MESSAGE_CLASSES.indexOf(messageClass);
  return ((method & 0xf80) << 2) | ((bits & 2) << 7) | ((method & 0x70) << 1) | ((bits & 1) << 4) |
    (method & 0xf);
}

export function methodOf(type: number): number {
  return ((type >>> 2) & 0xf80) | ((type >>> 1) & 0x70) | (type & 0xf);
}

export function classOf(type: number): MessageClass {
  return MESSAGE_CLASSES[((type >>> 7) & 2) | ((type >>> 4) & 1)];
}

export function newTransactionId(classic = false): TransactionId {
  const id = randomFillSync(new Uint8Array(16));
  if (!classic) writeUint32(id, 0, MAGIC_COOKIE);
  else if (readUint32(id, 0) === MAGIC_COOKIE) return newTransactionId(true);
  return id;
}
