import type { Fields } from "../wire/attribute.ts";
import type { Signature } from "../wire/integrity.ts";
import type { Message } from "../wire/message.ts";

/**
 * What to do with a response: use it, treat it as never received, send the request again with what the
 * response taught, or give up because its offer of password algorithms is missing or holds none we know.
 */
export type Judgement = "accept" | "discard" | "retry" | "bid-down" | "no-common-algorithm";

/** How one request is authenticated. */
export interface Attempt {
  readonly fields: Fields;
  readonly signature: Signature | undefined;
  judge(response: Message): Judgement;
}

/** A client's side of a credential mechanism. It learns about one server, so each server needs its own. */
export interface ClientCredentials {
  attempt(): Attempt;
}
