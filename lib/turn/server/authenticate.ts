// The long-term credential mechanism as TURN uses it (RFC 8656 section 5).
import { FEATURE_PASSWORD_ALGORITHMS, nonceFeatures } from "../../stun/auth/nonce.ts";
import { type Refusal, refusal } from "../../stun/auth/outcome.ts";
import { SERVER_ERROR } from "../../stun/wire/error_codes.ts";
import type { Signature } from "../../stun/wire/integrity.ts";
import type { Message } from "../../stun/wire/message.ts";
import type { Allocation, User } from "./allocation.ts";
import type { Link } from "./environment.ts";
import type { State } from "./state.ts";
import type { Candidate } from "./users.ts";

export interface Identity {
  readonly ok: true;
  readonly user: User;
  readonly signature: Signature;
}

/**
 * `subject` is the allocation that the request is about. Its key is tried first, so a call outlives
 * its credentials, a change of secret, and Redis. If only the `Directory` can tell, the result is a function
 * that asks it.
 */
export function authenticate(
  state: State,
  request: Message,
  link: Link,
  subject: Allocation | undefined,
): Identity | Refusal | (() => Promise<Identity | Refusal>) {
  const { users, env } = state;
  const authenticator = state.authenticatorFor(subject);
  const claim = authenticator.readClaim(request, link.client, env.now());
  if (!claim.ok) return claim;
  const username = users.nameOf(claim, subject?.user.username);
  if (username === undefined) return authenticator.challenge("unknown-user", link.client, env.now());

  const hadOffer = (nonceFeatures(claim.nonce) & FEATURE_PASSWORD_ALGORITHMS) !== 0;
  const verify = (
    { account, keys }: Pick<Candidate, "account" | "keys">,
    from = link,
  ): Identity | Refusal => {
    const outcome = authenticator.verify(request, claim, keys, from.client, env.now());
    return outcome.ok
      ? { ...outcome, user: { username, account, hadOffer, key: outcome.signature.key } }
      : outcome;
  };

  if (subject?.user.username === username) {
    // A ConnectionBind comes on a connection of its own, often with the nonce of the control connection.
    const isBorrowed = subject.link !== link && authenticator.isFresh(claim, subject.link.client, env.now());
    const outcome = verify({ ...subject.user, keys: [subject.user.key] }, isBorrowed ? subject.link : link);
    if (outcome.ok || outcome.reason === "stale") return outcome;
  }
  const outcome = verify(users.find(username, claim.algorithm, env.wallClock()));
  if (outcome.ok || outcome.reason === "stale" || !state.config.users.hasRemoteUsers) return outcome;

  // Only a client that has shown it is really at its address may cost us a lookup.
  if (!authenticator.isFresh(claim, link.client, env.now())) {
    return authenticator.challenge("stale", link.client, env.now());
  }
  return () =>
    env.directory.findKey(username).then(
      (key) => verify({ account: username, keys: key ? [key] : [] }),
      () => refusal("incomplete", SERVER_ERROR),
    );
}
