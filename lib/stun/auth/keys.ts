// Every text here must already have been through `opaqueString`.
import { createHash, hash } from "node:crypto";
import type { AlgorithmEntry } from "../wire/attributes.ts";

export type PasswordAlgorithm = "md5" | "sha256";

/** RFC 8489 section 18.5. */
export const ALGORITHM_ENTRIES: Readonly<Record<PasswordAlgorithm, AlgorithmEntry>> = {
  md5: { algorithm: 1, parameters: new Uint8Array(0) },
  sha256: { algorithm: 2, parameters: new Uint8Array(0) },
};

/** Undefined for an algorithm that is not supported. */
export function algorithmOf({ algorithm, parameters }: AlgorithmEntry): PasswordAlgorithm | undefined {
  return parameters.length > 0 ? undefined : algorithm === 1 ? "md5" : algorithm === 2 ? "sha256" : undefined;
}

/** RFC 8489 section 9.1.1. */
export function shortTermKey(password: string): Uint8Array {
  return new TextEncoder().encode(password);
}

/** RFC 8489 section 9.2.2: some agents count the padding of a name or a realm in its length. */
export function withoutTrailingNulls(text: string): string {
  let end = text.length;
  while (text[end - 1] === "\0") end--;
  return text.slice(0, end);
}

/** RFC 8489 sections 9.2.2 and 18.5.1. MS-TURN's names and passwords are bytes. */
export function longTermKey(
  username: string | Uint8Array,
  realm: string,
  password: string | Uint8Array,
  algorithm: PasswordAlgorithm = "md5",
): Uint8Array {
  return createHash(algorithm).update(username).update(`:${realm}:`).update(password).digest();
}

/** RFC 8489 section 14.4. */
export function userhash(username: string, realm: string): Uint8Array {
  return hash("sha256", `${username}:${realm}`, "buffer");
}
