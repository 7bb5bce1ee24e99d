// RFC 8489 sections 9.2.3 and 9.2.5.
import { opaqueString, tryOpaqueString } from "../../base/precis.ts";
import { field, type Fields } from "../wire/attribute.ts";
import {
  ERROR_CODE,
  NONCE,
  PASSWORD_ALGORITHM,
  PASSWORD_ALGORITHMS,
  REALM,
  USERHASH,
  USERNAME,
} from "../wire/attributes.ts";
import { STALE_NONCE, UNAUTHENTICATED } from "../wire/error_codes.ts";
import type { Signature } from "../wire/integrity.ts";
import type { Message } from "../wire/message.ts";
import type { Attempt, ClientCredentials, Judgement } from "./credentials.ts";
import {
  ALGORITHM_ENTRIES,
  algorithmOf,
  longTermKey,
  type PasswordAlgorithm,
  userhash,
  withoutTrailingNulls,
} from "./keys.ts";
import { FEATURE_ANONYMITY, FEATURE_PASSWORD_ALGORITHMS, nonceFeatures } from "./nonce.ts";

interface Session {
  readonly realm: string;
  readonly fields: Fields;
  readonly signature: Signature;
}

export class LongTermCredentials implements ClientCredentials {
  readonly #username: string;
  readonly #password: string;
  #session: Session | undefined;

  constructor(username: string, password: string) {
    this.#username = opaqueString(username, "username");
    this.#password = opaqueString(password, "password");
  }

  /** The realm of the last challenge. */
  get realm(): string | undefined {
    return this.#session?.realm;
  }

  attempt(): Attempt {
    const used = this.#session;
    return {
      fields: used?.fields ?? [],
      signature: used?.signature,
      judge: (response) => this.#judge(response, used),
    };
  }

  /** Picks among the algorithms on offer that we know, which are in the server's order. */
  protected choose(known: readonly PasswordAlgorithm[]): PasswordAlgorithm | undefined {
    return known[0];
  }

  #judge(response: Message, used: Session | undefined): Judgement {
    const code = response.class === "error" ? response.get(ERROR_CODE)?.code : undefined;
    const nonce = response.get(NONCE);
    const isBidDown = (nonceFeatures(nonce ?? "") & FEATURE_PASSWORD_ALGORITHMS) !== 0 &&
      response.get(PASSWORD_ALGORITHMS) === undefined;
    if (code !== UNAUTHENTICATED.code && code !== STALE_NONCE.code) {
      return isBidDown || (used && !response.verify(used.signature.key)) ? "discard" : "accept";
    }
    if (isBidDown) return "bid-down";
    const realm = response.get(REALM) ?? used?.realm;
    if (nonce === undefined || realm === undefined) return "accept";
    // The same name and password would only be refused again.
    if (code === UNAUTHENTICATED.code && realm === used?.realm) return "accept";
    return this.#learn(response, realm, nonce);
  }

  #learn(challenge: Message, realm: string, nonce: string): Judgement {
    const offer = challenge.get(PASSWORD_ALGORITHMS);
    // Once a server has offered algorithms, every later request must use SHA-256 integrity.
    if (!offer && this.#session?.signature.hash === "sha256") return "bid-down";
    const algorithm = offer ? this.choose(offer.flatMap((entry) => algorithmOf(entry) ?? [])) : "md5";
    if (algorithm === undefined) return "no-common-algorithm";
    const bare = withoutTrailingNulls(realm);
    const hashedRealm = tryOpaqueString(bare) ?? bare;
    this.#session = {
      realm,
      fields: [
        nonceFeatures(nonce) & FEATURE_ANONYMITY
          ? field(USERHASH, userhash(this.#username, hashedRealm))
          : field(USERNAME, this.#username),
        field(NONCE, nonce),
        field(REALM, realm),
        field(PASSWORD_ALGORITHMS, offer),
        offer && field(PASSWORD_ALGORITHM, ALGORITHM_ENTRIES[algorithm]),
      ],
      signature: {
        key: longTermKey(this.#username, hashedRealm, this.#password, algorithm),
        hash: offer ? "sha256" : "sha1",
      },
    };
    return "retry";
  }
}
