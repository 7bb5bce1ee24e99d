import { createHmac } from "node:crypto";
import { type Endpoint, formatEndpoint } from "../../ip/endpoint.ts";

// The security features of RFC 8489 section 18.1, numbered as erratum 6290 says.
export const FEATURE_PASSWORD_ALGORITHMS = 1;
export const FEATURE_ANONYMITY = 2;

const COOKIE_START = "obMatJos2";
const COOKIE_LENGTH = 13;
const BASE64 = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
const EXPIRY_DIGITS = 7;
const TAG_LENGTH = 16;

/** The features that a nonce's cookie announces: none if it has no cookie (RFC 8489 section 9.2). */
export function nonceFeatures(nonce: string): number {
  if (nonce.length < COOKIE_LENGTH || !nonce.startsWith(COOKIE_START)) return 0;
  return Math.max(0, BASE64.indexOf(nonce[COOKIE_LENGTH - 1]));
}

/**
 * Nonces that need no table: the cookie, the expiry, and a tag over both and the client's address. So a
 * cookie that was bid down on the way (section 9.2.1) is not valid. Times are in milliseconds.
 */
export class Nonces {
  readonly #secret: Uint8Array;
  readonly #cookie: string;
  readonly #lifetimeMs: number;

  constructor(secret: Uint8Array, features: number, lifetimeMs: number) {
    this.#secret = secret;
    this.#cookie = `${COOKIE_START}AAA${BASE64[features]}`;
    this.#lifetimeMs = lifetimeMs;
  }

  issue(client: Endpoint, now: number): string {
    const expiry = Math.min(Math.ceil((now + this.#lifetimeMs) / 1000), 36 ** EXPIRY_DIGITS - 1);
    return this.#withTag(expiry.toString(36).padStart(EXPIRY_DIGITS, "0"), client);
  }

  isValid(nonce: string, client: Endpoint, now: number): boolean {
    const expiry = nonce.slice(COOKIE_LENGTH, COOKIE_LENGTH + EXPIRY_DIGITS);
    if (!(parseInt(expiry, 36) * 1000 > now)) return false;
    const expected = this.#withTag(expiry, client);
    // No early exit, so that the time taken does not tell how much of a tag was right.
    let difference = nonce.length ^ expected.length;
    for (let at = 0; at < expected.length; at++) difference |= nonce.charCodeAt(at) ^ expected.charCodeAt(at);
    return difference === 0;
  }

  #withTag(expiry: string, client: Endpoint): string {
    const head = this.#cookie + expiry;
    const tag = createHmac("sha256", this.#secret).update(head + formatEndpoint(client)).digest("base64");
    return head + tag.slice(0, TAG_LENGTH);
  }
}
