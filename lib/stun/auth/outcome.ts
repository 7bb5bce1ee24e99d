import type { Fields } from "../wire/attribute.ts";
import type { ErrorStatus } from "../wire/attributes.ts";
import type { Signature } from "../wire/integrity.ts";

export type RefusalReason =
  | "no-credentials"
  | "incomplete"
  | "bid-down"
  | "unknown-user"
  | "wrong-password"
  | "stale";

/** A request that a server turns away, with `encodeError(request, status, fields)`. */
export interface Refusal {
  readonly ok: false;
  readonly reason: RefusalReason;
  readonly status: ErrorStatus;
  readonly fields: Fields;
}

export interface Authenticated {
  readonly ok: true;
  /** For every response to the request. */
  readonly signature: Signature;
}

export function refusal(reason: RefusalReason, status: ErrorStatus, fields: Fields = []): Refusal {
  return { ok: false, reason, status, fields };
}
