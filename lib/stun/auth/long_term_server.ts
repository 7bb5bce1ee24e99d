// RFC 8489 section 9.2.4. Nothing is remembered between requests.
import type { Endpoint } from "../../ip/endpoint.ts";
import { type Field, field } from "../wire/attribute.ts";
import {
  type ErrorStatus,
  NONCE,
  PASSWORD_ALGORITHM,
  PASSWORD_ALGORITHMS,
  REALM,
  USERHASH,
  USERNAME,
} from "../wire/attributes.ts";
import { BAD_REQUEST, STALE_NONCE, UNAUTHENTICATED } from "../wire/error_codes.ts";
import type { Message } from "../wire/message.ts";
import { ALGORITHM_ENTRIES, algorithmOf, type PasswordAlgorithm, withoutTrailingNulls } from "./keys.ts";
import { FEATURE_ANONYMITY, FEATURE_PASSWORD_ALGORITHMS, nonceFeatures, Nonces } from "./nonce.ts";
import { type Authenticated, type Refusal, refusal, type RefusalReason } from "./outcome.ts";

export interface LongTermPolicy {
  /** After `opaqueString`. */
  readonly realm: string;
  /** Random bytes. Threads and servers that hold the same ones accept each other's nonces. */
  readonly nonceSecret: Uint8Array;
  readonly nonceLifetimeMs: number;
  /** What PASSWORD-ALGORITHMS offers, the preferred first. With none, every key is MD5. */
  readonly algorithms: readonly PasswordAlgorithm[];
  /** Tells clients to send USERHASH. Every user's name must then be known in advance. */
  readonly anonymity: boolean;
}

/** Who a request says it is from. It has exactly one of `username` and `userhash`. */
export interface Claim {
  readonly ok: true;
  readonly username: string | undefined;
  readonly userhash: Uint8Array | undefined;
  /** The kind of key to look up. */
  readonly algorithm: PasswordAlgorithm;
  readonly nonce: string;
}

/** Checks a request in two steps, between which the caller finds the user's keys, taking time if it must. */
export class LongTermServer {
  readonly #algorithms: readonly PasswordAlgorithm[];
  readonly #nonces: Nonces;
  readonly #realm: Field | undefined;
  readonly #offer: Field | undefined;

  constructor({ realm, nonceSecret, nonceLifetimeMs, algorithms, anonymity }: LongTermPolicy) {
    const offers = algorithms.length > 0;
    const features = (offers ? FEATURE_PASSWORD_ALGORITHMS : 0) | (anonymity ? FEATURE_ANONYMITY : 0);
    this.#algorithms = algorithms;
    this.#nonces = new Nonces(nonceSecret, features, nonceLifetimeMs);
    this.#realm = field(REALM, realm);
    if (offers) this.#offer = field(PASSWORD_ALGORITHMS, algorithms.map((name) => ALGORITHM_ENTRIES[name]));
  }

  /** The checks that need no key. `now` is in milliseconds, on a clock that all holders of the secret share. */
  readClaim(request: Message, client: Endpoint, now: number): Claim | Refusal {
    if (request.integrity === undefined) return this.challenge("no-credentials", client, now);
    const username = request.get(USERNAME);
    const userhash = username === undefined ? request.get(USERHASH) : undefined;
    const nonce = request.get(NONCE);
    if ((username ?? userhash) === undefined || nonce === undefined || !request.has(REALM)) {
      return refusal("incomplete", BAD_REQUEST);
    }
    const algorithm = namesAlgorithm(request) ? this.#chosenAlgorithm(request, nonce) : "md5";
    if (algorithm === undefined) return refusal("bid-down", BAD_REQUEST);
    return { ok: true, username: username && withoutTrailingNulls(username), userhash, algorithm, nonce };
  }

  /** The remaining checks. An unknown user has no keys, and one whose secret is being changed has several. */
  verify(
    request: Message,
    claim: Claim,
    keys: readonly Uint8Array[],
    client: Endpoint,
    now: number,
  ): Authenticated | Refusal {
    const key = keys.find((candidate) => request.verify(candidate));
    if (!key) return this.challenge(keys.length === 0 ? "unknown-user" : "wrong-password", client, now);
    if (!this.#nonces.isValid(claim.nonce, client, now)) return this.challenge("stale", client, now);
    return { ok: true, signature: { key, hash: namesAlgorithm(request) ? "sha256" : "sha1" } };
  }

  /** Whether the claim's nonce was given to this client and still holds, which proves its address. */
  isFresh(claim: Claim, client: Endpoint, now: number): boolean {
    return this.#nonces.isValid(claim.nonce, client, now);
  }

  /** A 401, or for `stale` a 438, with a new nonce. */
  challenge(reason: RefusalReason, client: Endpoint, now: number): Refusal {
    const status: ErrorStatus = reason === "stale" ? STALE_NONCE : UNAUTHENTICATED;
    return refusal(reason, status, [this.#realm, field(NONCE, this.#nonces.issue(client, now)), this.#offer]);
  }

  #chosenAlgorithm(request: Message, nonce: string): PasswordAlgorithm | undefined {
    const entry = request.get(PASSWORD_ALGORITHM);
    const chosen = entry && algorithmOf(entry);
    if ((nonceFeatures(nonce) & FEATURE_PASSWORD_ALGORITHMS) === 0) return chosen;
    const echoed = request.get(PASSWORD_ALGORITHMS)?.map(algorithmOf);
    const offered = this.#algorithms;
    const isIntact = echoed?.length === offered.length && offered.every((name, at) => name === echoed[at]);
    return isIntact && chosen && offered.includes(chosen) ? chosen : undefined;
  }
}

function namesAlgorithm(request: Message): boolean {
  return request.has(PASSWORD_ALGORITHM) || request.has(PASSWORD_ALGORITHMS);
}
