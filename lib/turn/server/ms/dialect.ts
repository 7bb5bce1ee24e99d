import type { Marks } from "../../../ip/udp.ts";
import { field } from "../../../stun/wire/attribute.ts";
import {
  ERROR_CODE,
  type ErrorStatus,
  MESSAGE_INTEGRITY,
  UNKNOWN_ATTRIBUTES,
} from "../../../stun/wire/attributes.ts";
import { INTEGRITY_CHECK_FAILURE, UNKNOWN_ATTRIBUTE } from "../../../stun/wire/error_codes.ts";
import * as ms from "../../ms_wire/attributes.ts";
import {
  encodeMsMessage,
  ERROR_BITS,
  type MsMessage,
  MsType,
  parseMsMessage,
  SUCCESS_BITS,
} from "../../ms_wire/message.ts";
import { ALLOCATION_MISMATCH, WRONG_CREDENTIALS } from "../../wire.ts";
import { Count } from "../counters.ts";
import type { Link } from "../environment.ts";
import type { Intake } from "../intake.ts";
import type { Reply, State } from "../state.ts";
import { allocate, refresh } from "./allocate.ts";
import { challengeFields, identify, ownAddressFields, type Verdict } from "./challenge.ts";
import { relayRaw, relaySend, setActiveDestination } from "./relaying.ts";
import { isMsAllocation, type MsAllocation } from "./session.ts";

/** Serves Microsoft's dialect (MS-TURN section 3.3.5) from the state of the standard server. */
export class MsDialect {
  readonly #state: State;
  readonly #intake: Intake;

  constructor(state: State, intake: Intake) {
    this.#state = state;
    this.#intake = intake;
  }

  /** Takes a control message, whose bytes need last only for the call. Returns whether it was properly formed. */
  control(link: Link, bytes: Uint8Array, marks: Marks): boolean {
    const { counts, env } = this.#state;
    // An Allocate may have to wait, so it gets bytes of its own.
    const request = parseMsMessage(bytes[1] === MsType.allocate ? new Uint8Array(bytes) : bytes);
    if (link.allocation) this.#state.expire(link.allocation, env.now());
    if (request?.type === MsType.send) this.#send(link, request, marks);
    else if (request?.type === MsType.setActiveDestination) this.#setActiveDestination(link, request);
    else if (request?.type === MsType.allocate) this.#allocate(link, request);
    else counts[Count.dropMalformed]++;
    return request !== undefined;
  }

  /** Takes data for the active destination. */
  data(link: Link, bytes: Uint8Array, marks: Marks): void {
    if (isMsAllocation(link.allocation)) relayRaw(this.#state, link.allocation, bytes, marks);
    else this.#state.counts[Count.dropNoAllocation]++;
  }

  /** A Send is never answered. Clients give it no nonce: the connection ID ties it to the allocation. */
  #send({ allocation }: Link, request: MsMessage, marks: Marks): void {
    const { counts } = this.#state;
    if (!isMsAllocation(allocation)) counts[Count.dropNoAllocation]++;
    else if (!request.verify(allocation.user.key)) counts[Count.authenticationFailures]++;
    else if (!allocation.msTurn.isNew(request)) counts[Count.dropReplayed]++;
    else relaySend(this.#state, allocation, request, marks);
  }

  #setActiveDestination(link: Link, request: MsMessage): void {
    const { allocation } = link;
    if (!isMsAllocation(allocation)) this.#turnAway(link, request, ALLOCATION_MISMATCH);
    else if (request.verify(allocation.user.key)) this.#maintain(allocation, request, setActiveDestination);
    else if (request.has(MESSAGE_INTEGRITY)) this.#turnAway(link, request, INTEGRITY_CHECK_FAILURE);
    else this.#turnAway(link, request, ms.UNAUTHORIZED);
  }

  #allocate(link: Link, request: MsMessage): void {
    // Clients retransmit over TCP too.
    if (this.#intake.isBusy(link)) return void this.#state.counts[Count.refusedBusy]++;
    const verdict = identify(this.#state, request, link);
    if (verdict instanceof Promise) {
      this.#intake.await(link, verdict, (found) => this.#identified(link, request, found));
    } else this.#identified(link, request, verdict);
  }

  #identified(link: Link, request: MsMessage, user: Verdict): void {
    if ("code" in user) return this.#turnAway(link, request, user);
    this.#intake.authenticated(link);
    const { allocation } = link;
    const answer = (reply: Reply): void => void this.#answer(link, request, reply, user.key);
    if (allocation === undefined) {
      const refusal = refuseUnknown(request);
      if (refusal) answer(refusal);
      else this.#intake.await(link, allocate(this.#state, request, link, user), answer);
    } else if (!isMsAllocation(allocation)) answer({ error: ALLOCATION_MISMATCH });
    else if (allocation.user.username !== user.username) answer({ error: WRONG_CREDENTIALS });
    else this.#maintain(allocation, request, refresh, user.key);
  }

  /** Carries out a signed request on an allocation once, however often it comes. */
  #maintain(
    allocation: MsAllocation,
    request: MsMessage,
    handle: (state: State, request: MsMessage, allocation: MsAllocation) => Reply,
    key: Uint8Array = allocation.user.key,
  ): void {
    const { link, msTurn: session } = allocation;
    const earlier = session.answerTo(request);
    if (earlier) return link.respond(earlier);
    // libnice does not number its Allocate requests, which have their nonce instead.
    const isExempt = request.type === MsType.allocate && !request.has(ms.SEQUENCE_NUMBER);
    if (!isExempt && !session.isNew(request)) return void this.#state.counts[Count.dropReplayed]++;
    session.remember(
      request,
      this.#answer(link, request, refuseUnknown(request) ?? handle(this.#state, request, allocation), key),
    );
  }

  /** Answers a request whose source may be forged. */
  #turnAway(link: Link, request: MsMessage, error: ErrorStatus): void {
    if (error === ms.UNKNOWN_USER || error === INTEGRITY_CHECK_FAILURE) {
      this.#state.counts[Count.authenticationFailures]++;
    }
    if (!this.#intake.mayChallenge(link)) return;
    this.#answer(link, request, {
      error,
      fields: error === ms.UNAUTHORIZED ? ownAddressFields(this.#state, link) : [],
    });
  }

  /** An Allocate error is formed like a challenge even if there is a key (section 3.3.5.1). */
  #answer(link: Link, request: MsMessage, { error, fields = [] }: Reply, key?: Uint8Array): Uint8Array {
    const isSigned = key !== undefined && !(error && request.type === MsType.allocate);
    const credentials = isSigned
      ? [field(ms.REALM, this.#state.config.users.realm)]
      : challengeFields(this.#state, link);
    const answer = encodeMsMessage(
      request.type | (error ? ERROR_BITS : SUCCESS_BITS),
      request.transactionId,
      [field(ERROR_CODE, error), ...fields, ...credentials],
      isSigned ? key : undefined,
    );
    link.respond(answer);
    return answer;
  }
}

function refuseUnknown(request: MsMessage): Reply | undefined {
  const unknown = request.unknownRequired(ms.MANDATORY_ATTRIBUTES);
  return unknown.length > 0
    ? { error: UNKNOWN_ATTRIBUTE, fields: [field(UNKNOWN_ATTRIBUTES, unknown)] }
    : undefined;
}
