// Who may ask: RFC 8489 sections 9.1.3 and 9.2.4, and RFC 3489 section 8.1.
import type { Endpoint } from "../../ip/endpoint.ts";
import { longTermKey, shortTermKey, userhash } from "../auth/keys.ts";
import { LongTermServer } from "../auth/long_term_server.ts";
import { type Refusal, refusal } from "../auth/outcome.ts";
import { verifyShortTerm } from "../auth/short_term.ts";
import { CLASSIC_USERNAME, MESSAGE_INTEGRITY } from "../wire/attributes.ts";
import {
  INTEGRITY_CHECK_FAILURE,
  MISSING_USERNAME,
  STALE_CREDENTIALS,
  UNAUTHENTICATED,
} from "../wire/error_codes.ts";
import type { Signature } from "../wire/integrity.ts";
import type { Message } from "../wire/message.ts";
import type { Authentication } from "./config.ts";
import { recallSharedSecret } from "./shared_secret.ts";

const NONCE_LIFETIME_MS = 600_000;

export interface Admission {
  readonly ok: true;
  readonly signature?: Signature;
  /** Who fetched the shared secret that the request used. */
  readonly holder?: Endpoint;
}

export type Gate = (request: Message, client: Endpoint, now: number) => Admission | Refusal;

const OPEN: Admission = { ok: true };

export function createGate(authentication: Authentication, secret: Uint8Array): Gate {
  if (!("users" in authentication)) {
    const isRequired = authentication.mechanism === "shared-secret";
    return (request, _, now) => {
      if (request.isClassic && request.has(MESSAGE_INTEGRITY)) return checkSharedSecret(request, secret, now);
      return isRequired ? refusal("no-credentials", UNAUTHENTICATED) : OPEN;
    };
  }
  const gate = userGate(authentication, secret);
  // An RFC 3489 client has no credentials but a shared secret, and could not read a challenge.
  return (request, client, now) =>
    request.isClassic ? refusal("no-credentials", UNAUTHENTICATED) : gate(request, client, now);
}

function userGate(authentication: Extract<Authentication, { users: unknown }>, secret: Uint8Array): Gate {
  const { users } = authentication;
  if (authentication.mechanism === "short-term") {
    const keys = new Map([...users].map(([name, password]) => [name, shortTermKey(password)]));
    return (request) => verifyShortTerm(request, (name) => keys.get(name));
  }

  const { realm, anonymity } = authentication;
  const algorithms = ["sha256", "md5"] as const;
  const server = new LongTermServer({
    realm,
    anonymity,
    algorithms,
    nonceSecret: secret,
    nonceLifetimeMs: NONCE_LIFETIME_MS,
  });
  const namesByHash = new Map([...users.keys()].map((name) => [userhash(name, realm).toHex(), name]));
  return (request, client, now) => {
    const claim = server.readClaim(request, client, now);
    if (!claim.ok) return claim;
    const name = claim.username ?? namesByHash.get(claim.userhash?.toHex() ?? "") ?? "";
    const password = users.get(name);
    const keys = password === undefined ? [] : [longTermKey(name, realm, password, claim.algorithm)];
    return server.verify(request, claim, keys, client, now);
  };
}

function checkSharedSecret(request: Message, secret: Uint8Array, now: number): Admission | Refusal {
  const username = request.get(CLASSIC_USERNAME);
  if (username === undefined) return refusal("incomplete", MISSING_USERNAME);
  const shared = recallSharedSecret(secret, username, now);
  if (shared === undefined) return refusal("stale", STALE_CREDENTIALS);
  if (!request.verify(shared.password, "sha1")) return refusal("wrong-password", INTEGRITY_CHECK_FAILURE);
  return { ok: true, signature: { key: shared.password, hash: "sha1" }, holder: shared.holder };
}
