// Getting an allocation (RFC 8656 sections 3.9 and 7.1 to 7.4).
import { type Family, sameEndpoint } from "../../ip/endpoint.ts";
import { TCP, UDP } from "../../ip/protocol.ts";
import type { Attempt } from "../../stun/auth/credentials.ts";
import type { PasswordAlgorithm } from "../../stun/auth/keys.ts";
import { LongTermCredentials } from "../../stun/auth/long_term_client.ts";
import { type ClientOptions, type Response, StunClient } from "../../stun/client/client.ts";
import { StunFailure } from "../../stun/client/failure.ts";
import { raceTargets } from "../../stun/client/race.ts";
import { redirectOf } from "../../stun/client/redirect.ts";
import type { Target } from "../../stun/client/transport.ts";
import { field, type Fields } from "../../stun/wire/attribute.ts";
import { ERROR_CODE } from "../../stun/wire/attributes.ts";
import { UNAUTHENTICATED } from "../../stun/wire/error_codes.ts";
import type { Message } from "../../stun/wire/message.ts";
import {
  ADDITIONAL_ADDRESS_FAMILY,
  ALLOCATION_MISMATCH,
  DONT_FRAGMENT,
  FAMILY_CODES,
  LIFETIME,
  Method,
  REQUESTED_ADDRESS_FAMILY,
  REQUESTED_TRANSPORT,
  TURN_ATTRIBUTES,
  turnFrameLength,
} from "../wire.ts";
import { successOf } from "./refusal.ts";

export interface AllocateOptions
  extends Pick<ClientOptions, "ca" | "timeoutMs" | "software" | "clock" | "dial"> {
  readonly username: string;
  readonly password: string;
  /** Of the relayed address. By default the server's choice, which the RFC makes IPv4. */
  readonly family?: Family | "dual";
  /** Towards peers; TCP is RFC 6062. */
  readonly transport?: "udp" | "tcp";
  readonly lifetime?: number;
  /** Fails unless the server can set DF. */
  readonly dontFragment?: boolean;
  /** Told of each server that has answered, before credentials are sent to it. */
  reached?(target: Target, rttMs: number | undefined): void;
}

/** What the transport delivers besides responses. They are set once there is an allocation to deliver to. */
export type Handlers = Pick<ClientOptions, "onMessage" | "onData" | "onClose">;

export interface Contact {
  readonly stun: StunClient;
  readonly handlers: Handlers;
  readonly credentials: LongTermCredentials;
  /** The success response. */
  readonly granted: Message;
}

/** Section 7.4: a 437 means the 5-tuple is taken, and three fresh ones are worth trying. */
const MOST_MISMATCHES = 3;

/** Learns from the first challenge without answering it, so that a race makes no allocation at the losers. */
class HeldCredentials extends LongTermCredentials {
  isHeld = true;

  /** Section 6 overrides the server's order. */
  protected override choose(known: readonly PasswordAlgorithm[]): PasswordAlgorithm | undefined {
    return known.includes("sha256") ? "sha256" : known[0];
  }

  override attempt(): Attempt {
    const attempt = super.attempt();
    if (!this.isHeld) return attempt;
    return {
      ...attempt,
      judge(response) {
        const judgement = attempt.judge(response);
        return judgement === "retry" ? "accept" : judgement;
      },
    };
  }
}

interface Greeting {
  readonly stun: StunClient;
  readonly handlers: Handlers;
  readonly credentials: HeldCredentials;
  readonly response: Response;
}

/** Allocates at the first host to answer. If that one refuses, the others are tried (RFC 5928 section 3). */
export async function contact(
  hosts: readonly (readonly Target[])[],
  options: AllocateOptions,
): Promise<Contact> {
  for (let refusal: StunFailure | undefined;;) {
    // A refusal tells more than the silence of the remaining hosts.
    const greeting = await greetFirst(hosts, options).catch((error) => Promise.reject(refusal ?? error));
    try {
      return await allocateAfter(greeting, options);
    } catch (error) {
      const { endpoint } = greeting.stun.target;
      hosts = hosts.filter((host) => !host.some((target) => sameEndpoint(target.endpoint, endpoint)));
      if (!(error instanceof StunFailure) || hosts.length === 0) throw error;
      refusal = error;
    }
  }
}

function greetFirst(hosts: readonly (readonly Target[])[], options: AllocateOptions): Promise<Greeting> {
  return raceTargets(hosts, (target, signal) => greet(target, options, signal), {
    clock: options.clock,
    discard: ({ stun }) => stun.close(),
  });
}

/** Answers the challenge, and follows redirections. */
async function allocateAfter(greeting: Greeting, options: AllocateOptions): Promise<Contact> {
  const tried: Target[] = [];
  for (let mismatches = 1;;) {
    const { stun, handlers, credentials } = greeting;
    const codeOf = ({ message }: Response): number | undefined => message.get(ERROR_CODE)?.code;
    try {
      options.reached?.(stun.target, greeting.response.rttMs);
      credentials.isHeld = false;
      const response = codeOf(greeting.response) === UNAUTHENTICATED.code
        ? await stun.request(Method.allocate, allocateFields(options))
        : greeting.response;
      const alternate = redirectOf(response.message, [...tried, stun.target]);
      if (alternate) tried.push(stun.target);
      else if (codeOf(response) !== ALLOCATION_MISMATCH.code || ++mismatches > MOST_MISMATCHES) {
        return {
          stun,
          handlers,
          credentials,
          granted: successOf(response, stun.target, "an allocation"),
        };
      }
      stun.close();
      greeting = await greetFirst([[alternate ?? stun.target]], options);
    } catch (error) {
      stun.close();
      throw error;
    }
  }
}

async function greet(
  target: Target,
  options: AllocateOptions,
  signal: AbortSignal,
): Promise<Greeting> {
  const credentials = new HeldCredentials(options.username, options.password);
  const handlers: Handlers = {};
  const stun = await StunClient.connect(target, {
    ...options,
    signal,
    credentials,
    understood: TURN_ATTRIBUTES,
    frameLength: turnFrameLength,
    onMessage: (message) => handlers.onMessage?.(message),
    onData: (frame) => handlers.onData?.(frame),
    onClose: (failure) => handlers.onClose?.(failure),
  });
  try {
    return {
      stun,
      handlers,
      credentials,
      response: await stun.request(Method.allocate, allocateFields(options)),
    };
  } catch (error) {
    stun.close();
    throw error;
  }
}

function allocateFields(
  { family, transport, lifetime, dontFragment }: AllocateOptions,
): Fields {
  return [
    field(REQUESTED_TRANSPORT, transport === "tcp" ? TCP : UDP),
    family === "dual"
      ? field(ADDITIONAL_ADDRESS_FAMILY, FAMILY_CODES[6])
      : field(REQUESTED_ADDRESS_FAMILY, family && FAMILY_CODES[family]),
    field(LIFETIME, lifetime),
    dontFragment && field(DONT_FRAGMENT, true),
  ];
}
