// RFC 3489 section 8.2, without a table: the username says when and to whom it was given, under a tag.
import { Buffer } from "node:buffer";
import { createHmac, timingSafeEqual } from "node:crypto";
import { type Endpoint, formatEndpoint, parseEndpoint } from "../../ip/endpoint.ts";
import type { TransactionId } from "../wire/header.ts";

const LIFETIME_MS = 600_000;
const TAG_BYTES = 24;

export interface SharedSecret {
  readonly username: Uint8Array;
  readonly password: Uint8Array;
  /** Who asked for it. */
  readonly holder: Endpoint;
}

export function issueSharedSecret(
  key: Uint8Array,
  holder: Endpoint,
  request: TransactionId,
  now: number,
): SharedSecret {
  const facts = `${Math.ceil(now) + LIFETIME_MS},${formatEndpoint(holder)},${request.toHex()},`;
  // Its length must be a multiple of 4.
  const head = Buffer.from(facts.padEnd(Math.ceil(facts.length / 4) * 4, "-"));
  const username = Buffer.concat([head, derive(key, "username", head).subarray(0, TAG_BYTES)]);
  return { username, password: derive(key, "password", username), holder };
}

/** Undefined for a username that has expired or was never given out. */
export function recallSharedSecret(
  key: Uint8Array,
  username: Uint8Array,
  now: number,
): SharedSecret | undefined {
  if (username.length <= TAG_BYTES) return undefined;
  const head = username.subarray(0, -TAG_BYTES);
  const tag = derive(key, "username", head).subarray(0, TAG_BYTES);
  if (!timingSafeEqual(tag, username.subarray(-TAG_BYTES))) return undefined;
  const [expiry, holder] = new TextDecoder().decode(head).split(",");
  if (now > Number(expiry)) return undefined;
  return { username, password: derive(key, "password", username), holder: parseEndpoint(holder) };
}

/** Text, because some clients keep usernames and passwords in C strings. */
function derive(key: Uint8Array, purpose: string, input: Uint8Array): Uint8Array {
  return Buffer.from(createHmac("sha256", key).update(purpose).update(input).digest("base64"));
}
