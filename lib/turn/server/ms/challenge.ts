// The digest challenge (MS-TURN sections 3.1.12 and 3.3.5.1).
import { Buffer } from "node:buffer";
import { familyOf } from "../../../ip/endpoint.ts";
import { Nonces } from "../../../stun/auth/nonce.ts";
import { field, type Fields } from "../../../stun/wire/attribute.ts";
import { type ErrorStatus, MESSAGE_INTEGRITY } from "../../../stun/wire/attributes.ts";
import {
  INTEGRITY_CHECK_FAILURE,
  MISSING_USERNAME,
  SERVER_ERROR,
  STALE_NONCE,
} from "../../../stun/wire/error_codes.ts";
import * as ms from "../../ms_wire/attributes.ts";
import { nameAsText } from "../../ms_wire/credentials.ts";
import type { MsMessage } from "../../ms_wire/message.ts";
import type { User } from "../allocation.ts";
import type { Link } from "../environment.ts";
import type { State } from "../state.ts";

export type Verdict = User | ErrorStatus;

const noncesOf = ({ env, config }: State): Nonces => new Nonces(env.nonceSecret, 0, config.nonceLifetimeMs);

export function nonceOf(request: MsMessage): string {
  return Buffer.from(request.get(ms.NONCE) ?? []).toString("latin1");
}

/** What every unsigned error carries. */
export function challengeFields(state: State, link: Link): Fields {
  return [
    field(ms.REALM, state.config.users.realm),
    field(ms.NONCE, Buffer.from(noncesOf(state).issue(link.client, state.env.now()))),
  ];
}

/**
 * Section 2.2.2.7: a 401 names this server's public address, and the client goes on there. Only of a relay
 * address do we know that, so a client that came to any other is left where it is.
 */
export function ownAddressFields({ env }: State, { local }: Link): Fields {
  const home = env.ports.homes.find((one) => one.local === local.address && familyOf(one.external) === 4);
  return [home && field(ms.ALTERNATE_SERVER, { address: home.external, port: local.port })];
}

/** Checks in the document's order. If only the `Directory` can tell, the result is a promise. */
export function identify(state: State, request: MsMessage, link: Link): Verdict | Promise<Verdict> {
  const { env, users, config } = state;
  if (!request.has(MESSAGE_INTEGRITY)) return ms.UNAUTHORIZED;
  const name = request.get(ms.USERNAME);
  if (name === undefined) return MISSING_USERNAME;
  const username = nameAsText(name);
  const { account, keys } = users.find(username, "md5", env.wallClock());
  // As in standard TURN, a call outlives the credentials it was made with.
  const owner = link.allocation?.user.username === username ? link.allocation.user : undefined;
  const isKnown = owner !== undefined || keys.length > 0;
  if (!isKnown && !config.users.hasRemoteUsers) return ms.UNKNOWN_USER;
  if (!request.has(ms.REALM)) return ms.MISSING_REALM;
  if (!request.has(ms.NONCE)) return ms.MISSING_NONCE;
  const nonce = nonceOf(request);
  // libnice, known by its unnumbered refreshes, stops refreshing at a 438.
  const isKept = owner && !request.has(ms.SEQUENCE_NUMBER) && nonce === link.allocation?.msTurn?.nonce;
  if (!isKept && !noncesOf(state).isValid(nonce, link.client, env.now())) return STALE_NONCE;

  if (owner && request.verify(owner.key)) return owner;
  const key = keys.find((candidate) => request.verify(candidate));
  if (key) return { username, account, key };
  if (!config.users.hasRemoteUsers) return INTEGRITY_CHECK_FAILURE;
  return env.directory.findKey(username).then((stored) => {
    if (stored && request.verify(stored)) return { username, account: username, key: stored };
    return stored || isKnown ? INTEGRITY_CHECK_FAILURE : ms.UNKNOWN_USER;
  }, () => SERVER_ERROR);
}
