import { type Attribute, field, type Fields } from "./attribute.ts";
import {
  ERROR_CODE,
  type ErrorStatus,
  FINGERPRINT,
  MESSAGE_INTEGRITY,
  MESSAGE_INTEGRITY_SHA256,
} from "./attributes.ts";
import {
  HEADER_BYTES,
  LONGEST_MESSAGE,
  type MessageClass,
  messageType,
  padded,
  type TransactionId,
  writeUint16,
} from "./header.ts";
import { computeFingerprint, computeIntegrity, type Signature } from "./integrity.ts";
import type { Message } from "./message.ts";

/** What ends a message. */
export interface Protection {
  readonly signature?: Signature;
  readonly fingerprint?: boolean;
}

export interface Outgoing extends Protection {
  readonly method: number;
  readonly class: MessageClass;
  readonly transactionId: TransactionId;
  readonly fields?: Fields;
}

/** All zeros between calls, so that padding never carries another message's bytes. */
const scratch = new Uint8Array(2 * LONGEST_MESSAGE);

/** Throws a `RangeError` if a value or the whole is too long. */
export function encodeMessage(message: Outgoing): Uint8Array {
  const { signature } = message;
  let end = HEADER_BYTES;
  try {
    writeUint16(scratch, 0, messageType(message.method, message.class));
    scratch.set(message.transactionId, 4);
    for (const item of message.fields ?? []) if (item) end = append(end, item.attribute, item.value);
    if (signature && signature.hash !== "sha256") {
      end = append(end, MESSAGE_INTEGRITY, computeIntegrity(scratch, end, "sha1", signature.key));
    }
    if (signature && signature.hash !== "sha1") {
      end = append(end, MESSAGE_INTEGRITY_SHA256, computeIntegrity(scratch, end, "sha256", signature.key));
    }
    writeUint16(scratch, 2, end + (message.fingerprint ? 8 : 0) - HEADER_BYTES);
    if (message.fingerprint) end = append(end, FINGERPRINT, computeFingerprint(scratch, end));
    return scratch.slice(0, end);
  } catch (error) {
    end = scratch.length;
    throw error;
  } finally {
    scratch.fill(0, 0, end);
  }
}

function append<T>(at: number, attribute: Attribute<T>, value: T): number {
  const length = attribute.write(scratch, at + 4, value);
  const end = at + 4 + padded(length);
  if (end > LONGEST_MESSAGE) throw new RangeError(`${attribute.name} takes the message to ${end} bytes`);
  writeUint16(scratch, at, attribute.type);
  writeUint16(scratch, at + 2, length);
  return end;
}

/** A success response. It has a FINGERPRINT if the request had one, unless `protection` says otherwise. */
export function encodeSuccess(request: Message, fields: Fields, protection?: Protection): Uint8Array {
  return encodeResponse(request, "success", fields, protection);
}

/** An error response, with ERROR-CODE before the fields. */
export function encodeError(
  request: Message,
  status: ErrorStatus,
  fields: Fields = [],
  protection?: Protection,
): Uint8Array {
  return encodeResponse(request, "error", [field(ERROR_CODE, status), ...fields], protection);
}

function encodeResponse(
  request: Message,
  messageClass: MessageClass,
  fields: Fields,
  protection: Protection | undefined,
): Uint8Array {
  return encodeMessage({
    method: request.method,
    class: messageClass,
    transactionId: request.transactionId,
    fields,
    signature: protection?.signature,
    fingerprint: protection?.fingerprint ?? request.has(FINGERPRINT),
  });
}
