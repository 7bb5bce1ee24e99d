import { type Marks, NO_MARKS } from "../../ip/udp.ts";
import type { Refusal } from "../../stun/auth/outcome.ts";
import { isReliable } from "../../stun/client/transport.ts";
import { field } from "../../stun/wire/attribute.ts";
import {
  FINGERPRINT,
  MAPPED_ADDRESS,
  SOFTWARE,
  UNKNOWN_ATTRIBUTES,
  XOR_MAPPED_ADDRESS,
} from "../../stun/wire/attributes.ts";
import { encodeError, encodeSuccess } from "../../stun/wire/encode.ts";
import { SERVER_ERROR, UNKNOWN_ATTRIBUTE } from "../../stun/wire/error_codes.ts";
import { BINDING, readUint16 } from "../../stun/wire/header.ts";
import type { Signature } from "../../stun/wire/integrity.ts";
import { type Message, parseMessage } from "../../stun/wire/message.ts";
import { FRAME_HEADER, FrameType } from "../ms_wire/framing.ts";
import { hasMagicCookie } from "../ms_wire/message.ts";
import {
  ALLOCATION_MISMATCH,
  isChannelData,
  Method,
  TURN_ATTRIBUTES,
  WITHOUT_DONT_FRAGMENT,
  WRONG_CREDENTIALS,
} from "../wire.ts";
import { allocate } from "./allocate.ts";
import type { Allocation, User } from "./allocation.ts";
import { authenticate, type Identity } from "./authenticate.ts";
import type { ServerConfig } from "./config.ts";
import { Count } from "./counters.ts";
import type { Environment, Link } from "./environment.ts";
import { Intake } from "./intake.ts";
import { listAllocations, type ListedAllocation } from "./listing.ts";
import { channelBind, createPermission, refresh } from "./maintain.ts";
import { MsDialect } from "./ms/dialect.ts";
import { relayChannelData, relaySend } from "./relaying.ts";
import { type Reply, State } from "./state.ts";
import { connect, connectionBind, pendingConnection } from "./tcp_relay.ts";

/** The requests that need an allocation. */
const ON_ALLOCATION = new Map<
  number,
  (state: State, request: Message, allocation: Allocation) => Reply | Promise<Reply>
>([
  [Method.refresh, refresh],
  [Method.createPermission, createPermission],
  [Method.channelBind, channelBind],
  [Method.connect, connect],
]);

/** One thread's TURN server. It does no I/O and reads no clock of its own: its `Environment` does. */
export class TurnServer {
  readonly #state: State;
  readonly #known: ReadonlySet<number>;
  readonly #intake: Intake;
  readonly #msTurn: MsDialect;

  constructor(env: Environment, config: ServerConfig) {
    this.#state = new State(env, config);
    this.#intake = new Intake(env);
    this.#msTurn = new MsDialect(this.#state, this.#intake);
    this.#known = env.udp.controlsHeaders ? TURN_ATTRIBUTES : WITHOUT_DONT_FRAGMENT;
  }

  /** How many requests wait for a socket, a quota or a key. */
  get waiting(): number {
    return this.#intake.waiting;
  }

  /** Whether `sweep` has anything to look at. */
  get isIdle(): boolean {
    return this.#state.allocations.size + this.#state.reservations.size === 0;
  }

  listAllocations(afterId: number): ListedAllocation[] {
    return listAllocations(this.#state, afterId);
  }

  configure(config: ServerConfig): void {
    this.#state.configure(config);
  }

  /** Takes one datagram or frame from a client. Its bytes need last only for the call. It never throws. */
  receive(link: Link, frame: Uint8Array, marks: Marks): void {
    const state = this.#state;
    const { allocation } = link;
    try {
      if (state.config.msTurn && link.protocol === "udp" && this.#takesAsMsTurn(link, frame, marks)) return;
      if (isChannelData(frame)) {
        return allocation
          ? relayChannelData(state, allocation, frame, marks)
          : void state.counts[Count.dropNoAllocation]++;
      }
      // A request may have to wait, so it gets bytes of its own.
      const isRequest = (frame[0] & 1) + (frame[1] & 0x10) === 0;
      const message = parseMessage(isRequest ? new Uint8Array(frame) : frame);
      if (typeof message === "string" || (message.isClassic && message.method !== BINDING)) {
        state.counts[Count.dropMalformed]++;
      } else if (isRequest) this.#request(link, message);
      else if (message.class === "indication" && message.method === BINDING) return;
      else if (message.class !== "indication" || message.method !== Method.send) {
        state.counts[Count.dropMalformed]++;
      } else if (allocation === undefined) state.counts[Count.dropNoAllocation]++;
      else if (message.unknownRequired(this.#known).length > 0) state.counts[Count.dropMalformed]++;
      else relaySend(state, allocation, message, marks);
    } catch (error) {
      state.env.bug(error);
    }
  }

  /** Takes one frame of MS-TURN over TCP. Returns false if the connection should be closed. It never throws. */
  receiveMsFrame(link: Link, frame: Uint8Array): boolean {
    const content = frame.subarray(FRAME_HEADER);
    try {
      if (frame[0] === FrameType.control) return this.#msTurn.control(link, content, NO_MARKS);
      this.#msTurn.data(link, content, NO_MARKS);
    } catch (error) {
      this.#state.env.bug(error);
    }
    return true;
  }

  /** A connection has ended, and its allocation with it. */
  disconnected(link: Link): void {
    if (link.allocation) this.#state.closeRelays(link.allocation);
  }

  /** Frees what has expired. Call it about once a second. */
  sweep(): void {
    const state = this.#state;
    const { ports } = state.env;
    const now = state.env.now();
    for (const allocation of state.allocations) {
      state.expire(allocation, now);
      allocation.prune(now);
    }
    for (const [token, expires] of state.reservations) {
      if (expires > now) break;
      const unclaimed = ports.redeem(token);
      if (unclaimed) ports.free(unclaimed);
      state.reservations.delete(token);
    }
  }

  /** Frees the ports of another thread, which has died. Its reservations hold, and expire here. */
  reclaimPorts(thread: number): void {
    for (const token of this.#state.env.ports.reclaim(thread)) this.#state.holdReservation(token);
  }

  closeAll(): void {
    for (const allocation of this.#state.allocations) this.#state.closeRelays(allocation);
  }

  /** All else from an MS-TURN client is raw data, but for Binding requests while that has nowhere to go. */
  #takesAsMsTurn(link: Link, datagram: Uint8Array, marks: Marks): boolean {
    const session = link.allocation?.msTurn;
    if (hasMagicCookie(datagram)) this.#msTurn.control(link, datagram, marks);
    else if (session === undefined || (!session.active && readUint16(datagram, 0) === BINDING)) return false;
    else this.#msTurn.data(link, datagram, marks);
    return true;
  }

  #request(link: Link, request: Message): void {
    const state = this.#state;
    const { method } = request;
    // RFC 8489 section 11.
    if (request.isClassic && link.protocol === "dtls") {
      return this.#answer(link, request, { error: SERVER_ERROR });
    }
    if (method === BINDING) {
      state.counts[Count.bindingRequests]++;
      if (state.config.binding === "off") return;
      if (state.config.binding === "open") {
        return this.#answer(link, request, this.#handle(link, request, undefined) as Reply);
      }
    } else if (method !== Method.allocate && method !== Method.connectionBind && !ON_ALLOCATION.has(method)) {
      // RFC 8489 section 6.3: an unknown method gets no answer.
      return void state.counts[Count.dropMalformed]++;
    }
    if (this.#intake.isBusy(link)) {
      // Over datagrams this is mostly a retransmission, and the client will send another.
      const refusal = state.refuse(SERVER_ERROR, Count.refusedBusy);
      return isReliable(link.protocol) ? this.#answer(link, request, refusal) : undefined;
    }

    if (link.allocation) state.expire(link.allocation, state.env.now());
    const allocation = method === Method.connectionBind
      ? pendingConnection(state, request)?.allocation
      : link.allocation;
    const outcome = authenticate(state, request, link, allocation);
    if (typeof outcome === "function") {
      this.#intake.await(link, outcome(), (found) => this.#authenticated(link, request, found));
    } else this.#authenticated(link, request, outcome);
  }

  #authenticated(link: Link, request: Message, outcome: Identity | Refusal): void {
    const { counts, env } = this.#state;
    if (!outcome.ok) {
      if (outcome.reason === "unknown-user" || outcome.reason === "wrong-password") {
        counts[Count.authenticationFailures]++;
      }
      const refusal = { error: outcome.status, fields: outcome.fields };
      return this.#intake.mayChallenge(link) ? this.#answer(link, request, refusal) : undefined;
    }
    this.#intake.authenticated(link);
    const reply = this.#handle(link, request, outcome.user);
    const answer = (settled: Reply): void => this.#answer(link, request, settled, outcome.signature);
    if (!(reply instanceof Promise)) answer(reply);
    else if (request.method === Method.allocate) this.#intake.await(link, reply, answer);
    // A peer may take long to connect, and must not hold up the allocation's other requests.
    else reply.then(answer).catch(env.bug);
  }

  #handle(link: Link, request: Message, user: User | undefined): Reply | Promise<Reply> {
    const unknown = request.unknownRequired(this.#known);
    if (unknown.length > 0) return { error: UNKNOWN_ATTRIBUTE, fields: [field(UNKNOWN_ATTRIBUTES, unknown)] };
    if (request.method === BINDING || user === undefined) {
      return { fields: [field(request.isClassic ? MAPPED_ADDRESS : XOR_MAPPED_ADDRESS, link.client)] };
    }
    if (request.method === Method.allocate) return allocate(this.#state, request, link, user);
    const handler = ON_ALLOCATION.get(request.method);
    if (handler === undefined) return connectionBind(this.#state, request, link, user);
    // RFC 8656 section 5.
    if (link.allocation === undefined) return { error: ALLOCATION_MISMATCH };
    if (link.allocation.user.username !== user.username) return { error: WRONG_CREDENTIALS };
    return handler(this.#state, request, link.allocation);
  }

  #answer(
    link: Link,
    request: Message,
    { error, fields = [], afterwards }: Reply,
    signature?: Signature,
  ): void {
    const { config } = this.#state;
    const protection = {
      signature,
      fingerprint: !request.isClassic && (config.fingerprint || request.has(FINGERPRINT)),
    };
    const isNamed = signature && (request.method === Method.allocate || request.method === Method.refresh);
    const all = isNamed ? [...fields, field(SOFTWARE, config.software)] : fields;
    link.respond(
      error ? encodeError(request, error, all, protection) : encodeSuccess(request, all, protection),
    );
    afterwards?.();
  }
}
