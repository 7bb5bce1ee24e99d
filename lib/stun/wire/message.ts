import { timingSafeEqual } from "node:crypto";
import type { Attribute } from "./attribute.ts";
import { FINGERPRINT, MESSAGE_INTEGRITY, MESSAGE_INTEGRITY_SHA256 } from "./attributes.ts";
import {
  classOf,
  HEADER_BYTES,
  isClassic,
  type MessageClass,
  methodOf,
  padded,
  readUint16,
  readUint32,
  type TransactionId,
} from "./header.ts";
import { computeFingerprint, computeIntegrity, type IntegrityHash } from "./integrity.ts";

/** Why bytes are not a message. */
export type ParseFault = "not-stun" | "bad-length" | "bad-attribute" | "bad-fingerprint";

/** How many unknown types an error response lists, which keeps it small. */
const MOST_UNKNOWN_LISTED = 16;

/** A checked view of a received message. It is valid while its bytes are, and decodes values on demand. */
export class Message {
  readonly bytes: Uint8Array;
  readonly method: number;
  readonly class: MessageClass;
  /** Whether it is RFC 3489's, without the magic cookie. */
  readonly isClassic: boolean;
  /** Where the header of each attribute is, leaving out those that RFC 8489 section 9 says to ignore. */
  readonly #offsets: readonly number[];

  constructor(bytes: Uint8Array, offsets: readonly number[]) {
    const type = readUint16(bytes, 0);
    this.bytes = bytes;
    this.method = methodOf(type);
    this.class = classOf(type);
    this.isClassic = isClassic(bytes);
    this.#offsets = offsets;
  }

  get transactionId(): TransactionId {
    return this.bytes.subarray(4, HEADER_BYTES);
  }

  /** The type of every attribute, in order. */
  get types(): number[] {
    return this.#offsets.map((at) => readUint16(this.bytes, at));
  }

  /** The stronger of the integrity attributes that it carries. */
  get integrity(): IntegrityHash | undefined {
    return this.has(MESSAGE_INTEGRITY_SHA256) ? "sha256" : this.has(MESSAGE_INTEGRITY) ? "sha1" : undefined;
  }

  has(attribute: Attribute<unknown>): boolean {
    return this.#find(attribute.type) !== 0;
  }

  /** The first occurrence. Undefined if it is absent or malformed, which `has` tells apart. */
  get<T>(attribute: Attribute<T>): T | undefined {
    const at = this.#find(attribute.type);
    return at === 0 ? undefined : this.#read(attribute, at);
  }

  /** Every occurrence, with undefined for one that is malformed. */
  getAll<T>(attribute: Attribute<T>): (T | undefined)[] {
    return this.#offsets.filter((at) => readUint16(this.bytes, at) === attribute.type)
      .map((at) => this.#read(attribute, at));
  }

  /** The comprehension-required types that are not among `known`, which `understood` builds. */
  unknownRequired(known: ReadonlySet<number>): number[] {
    const unknown: number[] = [];
    for (const at of this.#offsets) {
      const type = readUint16(this.bytes, at);
      if (type >= 0x8000 || known.has(type) || unknown.includes(type)) continue;
      if (unknown.push(type) === MOST_UNKNOWN_LISTED) break;
    }
    return unknown;
  }

  /** Whether it is signed with this key. No usage here allows a truncated SHA-256 (section 14.6). */
  verify(key: Uint8Array, hash: IntegrityHash | undefined = this.integrity): boolean {
    if (hash === undefined) return false;
    const attribute = hash === "sha1" ? MESSAGE_INTEGRITY : MESSAGE_INTEGRITY_SHA256;
    const at = this.#find(attribute.type);
    const given = at === 0 ? undefined : this.#read(attribute, at);
    return given !== undefined && timingSafeEqual(given, computeIntegrity(this.bytes, at, hash, key));
  }

  #find(type: number): number {
    for (const at of this.#offsets) if (readUint16(this.bytes, at) === type) return at;
    return 0;
  }

  #read<T>(attribute: Attribute<T>, at: number): T | undefined {
    return attribute.read(this.bytes, at + 4, readUint16(this.bytes, at + 2));
  }
}

/** Checks one whole message (RFC 8489 section 6.3), and its FINGERPRINT if it has one. It copies nothing. */
export function parseMessage(bytes: Uint8Array): Message | ParseFault {
  if (bytes.length < HEADER_BYTES || bytes[0] > 0x3f) return "not-stun";
  if (bytes.length % 4 !== 0 || HEADER_BYTES + readUint16(bytes, 2) !== bytes.length) return "bad-length";
  const offsets: number[] = [];
  let signedWith = 0;
  for (let at = HEADER_BYTES, end; at < bytes.length; at = end) {
    const type = readUint16(bytes, at);
    const length = readUint16(bytes, at + 2);
    end = at + 4 + padded(length);
    if (end > bytes.length) return "bad-attribute";
    if (type === FINGERPRINT.type) {
      const isLast = length === 4 && end === bytes.length;
      if (!isLast || readUint32(bytes, at + 4) !== computeFingerprint(bytes, at)) return "bad-fingerprint";
    } else if (signedWith !== 0) {
      if (signedWith !== MESSAGE_INTEGRITY.type || type !== MESSAGE_INTEGRITY_SHA256.type) continue;
    }
    if (type === MESSAGE_INTEGRITY.type || type === MESSAGE_INTEGRITY_SHA256.type) signedWith = type;
    offsets.push(at);
  }
  return new Message(bytes, offsets);
}
