// Getting an MS-TURN allocation (sections 3.1.12 and 3.2.4.1).
import { sameEndpoint } from "../../ip/endpoint.ts";
import { longTermKey } from "../../stun/auth/keys.ts";
import type { Response } from "../../stun/client/client.ts";
import { raceTargets } from "../../stun/client/race.ts";
import { redirectOf } from "../../stun/client/redirect.ts";
import type { Target } from "../../stun/client/transport.ts";
import { isSafeReferral } from "../../stun/referral.ts";
import { field, type Fields } from "../../stun/wire/attribute.ts";
import { ERROR_CODE } from "../../stun/wire/attributes.ts";
import type { Message } from "../../stun/wire/message.ts";
import * as ms from "../ms_wire/attributes.ts";
import { type BinaryUser, checkBinaryUser } from "../ms_wire/credentials.ts";
import { MsType } from "../ms_wire/message.ts";
import type { AllocateOptions } from "./contact.ts";
import { MsConnection, type MsConnectionOptions } from "./ms_connection.ts";
import { successOf } from "./refusal.ts";

export interface MsTurnOptions extends MsConnectionOptions, Pick<AllocateOptions, "reached"> {
  readonly username: string | Uint8Array;
  readonly password: string | Uint8Array;
}

/** Section 2.2.2.16. */
const VERSION = 2;
/** Section 3.2.5.2. */
const WORTH_RETRYING = [401, 431, 432, 434, 435, 438];
/** Enough for a change of realm and a stale nonce. */
const MOST_ATTEMPTS = 3;

/** Makes the requests of one session, with what the server has taught it. */
export class MsRequests {
  realm: string | undefined;
  key: Uint8Array | undefined;
  readonly #user: BinaryUser;
  #nonce: Uint8Array | undefined;
  #sequence: ms.Sequence | undefined;

  constructor({ username, password }: MsTurnOptions) {
    const bytesOf = (value: string | Uint8Array): Uint8Array =>
      typeof value === "string" ? new TextEncoder().encode(value) : value;
    this.#user = checkBinaryUser({ name: bytesOf(username), password: bytesOf(password) });
  }

  /** Returns whether the response is a challenge, to be answered by asking again. */
  learn(response: Message): boolean {
    if (response.class === "success") this.#sequence ??= response.get(ms.SEQUENCE_NUMBER);
    const [realm, nonce] = [response.get(ms.REALM), response.get(ms.NONCE)];
    if (realm === undefined || !nonce || !WORTH_RETRYING.includes(response.get(ERROR_CODE)?.code ?? 0)) {
      return false;
    }
    [this.realm, this.#nonce] = [realm, nonce];
    this.key = longTermKey(this.#user.name, realm, this.#user.password);
    return true;
  }

  /** What every signed request carries. Each call takes the next sequence number. */
  next(): Fields {
    this.#sequence &&= { ...this.#sequence, number: this.#sequence.number + 1 };
    return [
      field(ms.VERSION, VERSION),
      field(ms.USERNAME, this.#user.name),
      field(ms.REALM, this.realm),
      field(ms.SEQUENCE_NUMBER, this.#sequence),
    ];
  }

  /** Sends a signed Allocate request, and again while it is challenged. */
  async allocate(connection: MsConnection, lifetime?: number): Promise<Response> {
    for (let attempts = 1;; attempts++) {
      const fields = [
        ...this.next(),
        field(ms.NONCE, this.#nonce),
        field(ms.LIFETIME, lifetime),
        ...quality(connection),
      ];
      const response = await connection.request(MsType.allocate, fields, this.key);
      if (!this.learn(response.message) || attempts === MOST_ATTEMPTS) return response;
    }
  }
}

function quality({ target }: MsConnection): Fields {
  const delivery = target.protocol === "tcp" ? ms.Delivery.reliable : ms.Delivery.bestEffort;
  return [field(ms.SERVICE_QUALITY, { streamType: ms.StreamType.data, delivery })];
}

export interface MsContact {
  readonly connection: MsConnection;
  readonly requests: MsRequests;
  /** The success response. */
  readonly granted: Message;
}

/** Races the addresses, allocates at the first to answer, and follows its redirects. */
export async function contactMs(
  hosts: readonly (readonly Target[])[],
  options: MsTurnOptions,
): Promise<MsContact> {
  const requests = new MsRequests(options);
  const tried: Target[] = [];
  for (;;) {
    let { connection, response } = await raceTargets(
      hosts,
      (target, signal) => greet(target, options, signal),
      {
        clock: options.clock,
        discard: ({ connection }) => connection.close(),
      },
    );
    try {
      options.reached?.(connection.target, response.rttMs);
      if (requests.learn(response.message)) {
        const direct = directTarget(connection.target, response.message);
        if (direct) {
          connection.close();
          connection = await MsConnection.open(direct, options, new AbortController().signal);
        }
        response = await requests.allocate(connection);
      }
      tried.push(connection.target);
      const alternate = redirectOf(response.message, tried, ms.ALTERNATE_SERVER);
      if (!alternate) {
        return { connection, requests, granted: successOf(response, connection.target, "an allocation") };
      }
      connection.close();
      hosts = [[alternate]];
    } catch (error) {
      connection.close();
      throw error;
    }
  }
}

async function greet(
  target: Target,
  options: MsTurnOptions,
  signal: AbortSignal,
): Promise<{ connection: MsConnection; response: Response }> {
  const connection = await MsConnection.open(target, options, signal);
  try {
    const fields = [field(ms.VERSION, VERSION), ...quality(connection)];
    return { connection, response: await connection.request(MsType.allocate, fields, undefined) };
  } catch (error) {
    connection.close();
    throw error;
  }
}

/** Section 2.2.2.7: over UDP, a server behind a load balancer names its own address for the next request. */
function directTarget(asked: Target, challenge: Message): Target | undefined {
  const endpoint = challenge.get(ms.ALTERNATE_SERVER);
  const isElsewhere = asked.protocol === "udp" && endpoint !== undefined &&
    !sameEndpoint(endpoint, asked.endpoint);
  return isElsewhere && isSafeReferral(endpoint, asked.endpoint.address) ? { ...asked, endpoint } : undefined;
}
