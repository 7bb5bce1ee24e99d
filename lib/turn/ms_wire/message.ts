// MS-TURN sections 2.2.1 and 2.2.2.3: STUN's header, the Magic Cookie first, and attributes without padding.
import { timingSafeEqual } from "node:crypto";
import type { Attribute, Fields } from "../../stun/wire/attribute.ts";
import { MESSAGE_INTEGRITY } from "../../stun/wire/attributes.ts";
import {
  HEADER_BYTES,
  readUint16,
  readUint32,
  type TransactionId,
  writeUint16,
} from "../../stun/wire/header.ts";
import { computeIntegrity, DIGEST_BYTES } from "../../stun/wire/integrity.ts";
import { Message } from "../../stun/wire/message.ts";
import { MAGIC_COOKIE } from "./attributes.ts";

/** Whole message types. A Data Indication's does not follow STUN's classes. */
export const MsType = {
  allocate: 0x0003,
  send: 0x0004,
  setActiveDestination: 0x0006,
  dataIndication: 0x0115,
} as const;

/** Added to a request's type. */
export const SUCCESS_BITS = 0x0100;
export const ERROR_BITS = 0x0110;

/** Leaves room for a signed Send request round it in one datagram or frame. */
export const LONGEST_MS_DATA = 64_000;

const COOKIE = 0x72c64bc6;
const COOKIE_HEADER = (MAGIC_COOKIE.type << 16) | 4;
const INTEGRITY_BYTES = 4 + DIGEST_BYTES.sha1;
/** What a TCP frame holds. */
const LONGEST_MESSAGE = 0xffff;

/** Whether these bytes claim to be a message, and so are neither standard TURN nor raw data. */
export function hasMagicCookie(bytes: Uint8Array): boolean {
  return bytes.length >= HEADER_BYTES + 8 && bytes[0] <= 0x3f &&
    readUint32(bytes, HEADER_BYTES) === COOKIE_HEADER && readUint32(bytes, HEADER_BYTES + 4) === COOKIE;
}

export class MsMessage extends Message {
  get type(): number {
    return readUint16(this.bytes, 0);
  }

  override verify(key: Uint8Array): boolean {
    const given = this.get(MESSAGE_INTEGRITY);
    return given !== undefined &&
      timingSafeEqual(
        given,
        computeIntegrity(this.bytes, this.bytes.length - INTEGRITY_BYTES, "sha1", key, true),
      );
  }
}

/** Undefined for an improperly formed message (section 3.1.10). It copies nothing. */
export function parseMsMessage(bytes: Uint8Array): MsMessage | undefined {
  if (!hasMagicCookie(bytes) || HEADER_BYTES + readUint16(bytes, 2) !== bytes.length) return undefined;
  const offsets: number[] = [];
  for (let at = HEADER_BYTES, end; at < bytes.length; at = end) {
    end = at + 4 + readUint16(bytes, at + 2);
    if (end > bytes.length) return undefined;
    if (readUint16(bytes, at) === MESSAGE_INTEGRITY.type && end !== bytes.length) return undefined;
    offsets.push(at);
  }
  return new MsMessage(bytes, offsets);
}

/** All zeros between calls, since formats leave reserved bytes alone. */
const scratch = new Uint8Array(2 * LONGEST_MESSAGE);

/**
 * Signs the message if there is a key. Throws a `RangeError` if it is too long. Any ID will do, but Wireshark
 * decodes the dialect only if it begins with STUN's cookie, as ours do.
 */
export function encodeMsMessage(
  type: number,
  transactionId: TransactionId,
  fields: Fields,
  key?: Uint8Array,
): Uint8Array {
  let end = HEADER_BYTES;
  const append = <T>(attribute: Attribute<T>, value: T): void => {
    const length = attribute.write(scratch, end + 4, value);
    writeUint16(scratch, end, attribute.type);
    writeUint16(scratch, end + 2, length);
    end += 4 + length;
    if (end > LONGEST_MESSAGE) throw new RangeError(`${attribute.name} takes the message to ${end} bytes`);
  };
  try {
    writeUint16(scratch, 0, type);
    scratch.set(transactionId, 4);
    append(MAGIC_COOKIE, COOKIE);
    for (const item of fields) if (item) append(item.attribute, item.value);
    if (key) append(MESSAGE_INTEGRITY, computeIntegrity(scratch, end, "sha1", key, true));
    writeUint16(scratch, 2, end - HEADER_BYTES);
    return scratch.slice(0, end);
  } catch (error) {
    end = scratch.length;
    throw error;
  } finally {
    scratch.fill(0, 0, end);
  }
}
