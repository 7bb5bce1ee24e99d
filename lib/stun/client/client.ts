import type { Endpoint } from "../../ip/endpoint.ts";
import type { Attempt, ClientCredentials } from "../auth/credentials.ts";
import { field, type Fields } from "../wire/attribute.ts";
import { ERROR_CODE, SOFTWARE, understood } from "../wire/attributes.ts";
import { encodeMessage } from "../wire/encode.ts";
import { newTransactionId } from "../wire/header.ts";
import { type Message, parseMessage } from "../wire/message.ts";
import { type Clock, SYSTEM_CLOCK } from "./clock.ts";
import { dial } from "./dial.ts";
import { describeError, formatTypes, StunFailure } from "./failure.ts";
import {
  backoffSchedule,
  CLASSIC_SCHEDULE,
  endingAt,
  RELIABLE_SCHEDULE,
  RtoEstimator,
  type Schedule,
} from "./schedule.ts";
import { Transactions } from "./transactions.ts";
import { type Dialer, type DialOptions, isReliable, type Target, type Transport } from "./transport.ts";

export interface ClientOptions extends DialOptions {
  /** By default UDP, TCP, TLS and DTLS. */
  readonly dial?: Dialer;
  readonly credentials?: ClientCredentials;
  /** The attribute types that a response may require, from `understood`. By default RFC 8489's. */
  readonly understood?: ReadonlySet<number>;
  readonly software?: string;
  readonly fingerprint?: boolean;
  /** Speak RFC 3489. */
  readonly classic?: boolean;
  /** How long connecting, and each transaction, may take. By default as the RFC says. */
  readonly timeoutMs?: number;
  /** Replaces the RFC's times. */
  readonly schedule?: Schedule;
  readonly clock?: Clock;
  /** Gets each indication or request from the server. */
  onMessage?(message: Message): void;
  /** Gets each frame that is not STUN. */
  onData?(frame: Uint8Array): void;
  /** Called once if the transport ends other than by `close`. */
  onClose?(failure: StunFailure): void;
}

export interface Response {
  /** A success, or an error that has an ERROR-CODE. */
  readonly message: Message;
  /** Unknown if the request had to be repeated. */
  readonly rttMs: number | undefined;
  /** Whether its integrity was checked. */
  readonly isAuthenticated: boolean;
}

/** Enough for a challenge, a change of realm and a stale nonce. */
const MOST_ATTEMPTS = 4;
const BASE_ATTRIBUTES = understood();

/** Transactions with one server over one transport (RFC 8489 section 6), with credentials if it has any. */
export class StunClient {
  readonly target: Target;
  readonly #options: ClientOptions;
  readonly #clock: Clock;
  readonly #transactions: Transactions;
  readonly #rto = new RtoEstimator();
  #transport!: Transport;
  #ended: StunFailure | undefined;

  private constructor(target: Target, options: ClientOptions) {
    this.target = target;
    this.#options = options;
    this.#clock = options.clock ?? SYSTEM_CLOCK;
    this.#transactions = new Transactions(this.#clock);
  }

  /** Rejects with a `StunFailure`. `options.signal` also closes the client later. */
  static async connect(target: Target, options: ClientOptions = {}): Promise<StunClient> {
    const client = new StunClient(target, options);
    const late = new AbortController();
    const cancelTimer = client.#clock.after(
      options.timeoutMs ?? RELIABLE_SCHEDULE.giveUpAt,
      () => late.abort(),
    );
    try {
      client.#transport = await (options.dial ?? dial)(target, {
        frame: (bytes) => client.#receive(bytes),
        failed: (failure, isFinal) => client.#fail(failure, isFinal),
      }, {
        ...options,
        signal: options.signal ? AbortSignal.any([options.signal, late.signal]) : late.signal,
      });
    } catch (error) {
      throw late.signal.aborted ? new StunFailure("timeout", target, "does not answer") : error;
    } finally {
      cancelTimer();
    }
    if (options.signal?.aborted) client.close();
    options.signal?.addEventListener("abort", () => client.close(), { once: true });
    return client;
  }

  get local(): Endpoint {
    return this.#transport.local;
  }

  /** Answers challenges itself. Any other error response is returned; no usable response is a `StunFailure`. */
  async request(method: number, fields: Fields = []): Promise<Response> {
    for (let attempts = 1;; attempts++) {
      if (this.#ended) throw this.#ended;
      const attempt = this.#options.credentials?.attempt();
      const [judgement, response] = await this.#transact(method, fields, attempt);
      // Sections 6.3.3 and 6.3.4: this comes before a challenge is answered.
      const { message } = response;
      const unknown = message.unknownRequired(this.#options.understood ?? BASE_ATTRIBUTES);
      if (unknown.length > 0) throw this.#malformed(`requires unknown attributes: ${formatTypes(unknown)}`);
      if (judgement === "retry" && attempts < MOST_ATTEMPTS) continue;
      if (judgement === "bid-down") {
        throw new StunFailure(
          judgement,
          this.target,
          "announced password algorithms, but their list is missing",
        );
      }
      if (judgement === "no-common-algorithm") {
        throw this.#malformed("offers no password algorithm that we know");
      }
      if (message.class === "error" && !message.get(ERROR_CODE)) {
        throw this.#malformed("sent an error without a code");
      }
      return response;
    }
  }

  /** Sends an indication, which carries no credentials and gets no answer. */
  indicate(method: number, fields: Fields = []): void {
    const { classic, fingerprint } = this.#options;
    const transactionId = newTransactionId(classic);
    this.send(encodeMessage({ method, class: "indication", transactionId, fields, fingerprint }));
  }

  /** Sends a frame as it is. */
  send(frame: Uint8Array): void {
    if (!this.#ended) this.#transport.send(frame);
  }

  close(): void {
    this.#ended ??= new StunFailure("closed", this.target, "is no longer connected");
    this.#transport.close();
    this.#transactions.endAll(this.#ended);
  }

  async #transact(method: number, fields: Fields, attempt: Attempt | undefined) {
    const { classic, fingerprint, software } = this.#options;
    const signature = attempt?.signature;
    let discarded: Message | undefined;
    const outcome = await this.#transactions.run({
      request: encodeMessage({
        method,
        class: "request",
        transactionId: newTransactionId(classic),
        fields: [...fields, field(SOFTWARE, software), ...attempt?.fields ?? []],
        signature,
        fingerprint,
      }),
      schedule: this.#schedule(),
      send: (request) => this.send(request),
      receive: (message, _, rttMs) => {
        const judgement = attempt?.judge(message) ?? "accept";
        if (judgement === "discard") {
          discarded = message;
          return isReliable(this.target.protocol) ? null : undefined;
        }
        if (rttMs !== undefined) this.#rto.measure(rttMs, this.#clock.now());
        const isAuthenticated = signature !== undefined &&
          (message.class === "success" || message.verify(signature.key));
        return [judgement, { message, rttMs, isAuthenticated }] as const;
      },
    });
    if (outcome) return outcome;
    if (!discarded) throw new StunFailure("timeout", this.target, "does not answer");
    const answer = discarded.class === "error" ? describeError(discarded) : "success";
    throw new StunFailure("integrity", this.target, `answered ${answer} without valid message integrity`);
  }

  #schedule(): Schedule {
    const { schedule, classic, timeoutMs } = this.#options;
    const standard = schedule ??
      (isReliable(this.target.protocol)
        ? RELIABLE_SCHEDULE
        : classic
        ? CLASSIC_SCHEDULE
        : backoffSchedule(this.#rto.rtoMs(this.#clock.now())));
    return timeoutMs === undefined ? standard : endingAt(standard, timeoutMs);
  }

  #receive(frame: Uint8Array): void {
    const message = parseMessage(frame);
    if (message === "not-stun") this.#options.onData?.(frame);
    else if (typeof message === "string") return;
    else if (message.class === "success" || message.class === "error") this.#transactions.deliver(message);
    else this.#options.onMessage?.(message);
  }

  #fail(failure: StunFailure, isFinal: boolean): void {
    this.#transactions.endAll(failure);
    if (!isFinal || this.#ended) return;
    this.#ended = failure;
    this.#options.onClose?.(failure);
  }

  #malformed(fault: string): StunFailure {
    return new StunFailure("malformed", this.target, fault);
  }
}
