// RFC 8489 section 9.1.
import { opaqueString } from "../../base/precis.ts";
import { field } from "../wire/attribute.ts";
import { USERNAME } from "../wire/attributes.ts";
import { BAD_REQUEST, UNAUTHENTICATED } from "../wire/error_codes.ts";
import type { Signature } from "../wire/integrity.ts";
import type { Message } from "../wire/message.ts";
import type { Attempt, ClientCredentials } from "./credentials.ts";
import { shortTermKey } from "./keys.ts";
import { type Authenticated, type Refusal, refusal } from "./outcome.ts";

export class ShortTermCredentials implements ClientCredentials {
  readonly #username: string;
  readonly #key: Uint8Array;
  #hash: Signature["hash"];

  /** With `both`, the server's first answer settles which hash later requests use (section 9.1.5). */
  constructor(username: string, password: string, hash: Signature["hash"] = "both") {
    this.#username = opaqueString(username, "username");
    this.#key = shortTermKey(opaqueString(password, "password"));
    this.#hash = hash;
  }

  attempt(): Attempt {
    const [key, hash] = [this.#key, this.#hash];
    return {
      fields: [field(USERNAME, this.#username)],
      signature: { key, hash },
      judge: (response) => {
        const answeredWith = hash === "both" ? response.integrity : hash;
        if (answeredWith === undefined || !response.verify(key, answeredWith)) return "discard";
        this.#hash = answeredWith;
        return "accept";
      },
    };
  }
}

/** A server's checks of a request or indication (section 9.1.3). */
export function verifyShortTerm(
  request: Message,
  keyOf: (username: string) => Uint8Array | undefined,
): Authenticated | Refusal {
  const [username, hash] = [request.get(USERNAME), request.integrity];
  if (username === undefined || hash === undefined) return refusal("no-credentials", BAD_REQUEST);
  const key = keyOf(username);
  if (key === undefined) return refusal("unknown-user", UNAUTHENTICATED);
  return request.verify(key)
    ? { ok: true, signature: { key, hash } }
    : refusal("wrong-password", UNAUTHENTICATED);
}
