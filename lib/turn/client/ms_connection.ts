import type { Endpoint } from "../../ip/endpoint.ts";
import type { ClientOptions, Response } from "../../stun/client/client.ts";
import { type Clock, SYSTEM_CLOCK } from "../../stun/client/clock.ts";
import { dial } from "../../stun/client/dial.ts";
import { formatTypes, StunFailure } from "../../stun/client/failure.ts";
import { endingAt, type Schedule } from "../../stun/client/schedule.ts";
import { Transactions } from "../../stun/client/transactions.ts";
import type { Target, Transport } from "../../stun/client/transport.ts";
import type { Fields } from "../../stun/wire/attribute.ts";
import { ERROR_CODE } from "../../stun/wire/attributes.ts";
import { NOT_A_FRAME } from "../../stun/wire/framing.ts";
import { newTransactionId } from "../../stun/wire/header.ts";
import * as ms from "../ms_wire/attributes.ts";
import * as framing from "../ms_wire/framing.ts";
import { encodeMsMessage, hasMagicCookie, MsType, parseMsMessage, SUCCESS_BITS } from "../ms_wire/message.ts";

export interface MsConnectionOptions extends Pick<ClientOptions, "timeoutMs" | "clock" | "dial"> {
  readonly pseudoTls: boolean;
}

/** MS-TURN section 3.2.2, over every transport: nine retransmissions, 650 ms apart. */
const SCHEDULE: Schedule = { sendAt: Array.from({ length: 10 }, (_, index) => index * 650), giveUpAt: 6500 };

/** Messages and raw data to and from one MS-TURN server, over UDP, TCP or pseudo-TLS. */
export class MsConnection {
  readonly target: Target;
  /** Raw data has no `peer`. */
  onData: ((bytes: Uint8Array, peer: Endpoint | undefined) => void) | undefined;
  /** Called once if the transport ends other than by `close`. */
  onClose: ((failure: StunFailure) => void) | undefined;
  readonly #clock: Clock;
  readonly #schedule: Schedule;
  readonly #transactions: Transactions;
  #transport: Transport | undefined;
  /** There while the ServerHello is awaited. */
  #hello: PromiseWithResolvers<void> | undefined;
  #ended: StunFailure | undefined;

  private constructor(target: Target, { clock = SYSTEM_CLOCK, timeoutMs = Infinity }: MsConnectionOptions) {
    this.target = target;
    this.#clock = clock;
    this.#schedule = endingAt(SCHEDULE, Math.min(timeoutMs, SCHEDULE.giveUpAt));
    this.#transactions = new Transactions(clock);
  }

  /** Rejects with a `StunFailure`. `signal` also closes the connection later. */
  static async open(
    target: Target,
    options: MsConnectionOptions,
    signal: AbortSignal,
  ): Promise<MsConnection> {
    const connection = new MsConnection(target, options);
    const late = new AbortController();
    const cancelTimer = connection.#clock.after(connection.#schedule.giveUpAt, () => late.abort());
    try {
      await connection.#dial(options, AbortSignal.any([signal, late.signal]));
      return connection;
    } catch (error) {
      connection.close();
      throw late.signal.aborted ? new StunFailure("timeout", target, "does not answer") : error;
    } finally {
      cancelTimer();
    }
  }

  /** With a key, only an Allocate error may come unsigned (sections 3.2.5.1 to 3.2.5.4). */
  async request(type: number, fields: Fields, key: Uint8Array | undefined): Promise<Response> {
    if (this.#ended) throw this.#ended;
    let wasUnsigned = false;
    const response = await this.#transactions.run({
      request: encodeMsMessage(type, newTransactionId(), fields, key),
      schedule: this.#schedule,
      send: (request) => this.#write(framing.FrameType.control, request),
      receive(message, _, rttMs) {
        const isAuthenticated = key !== undefined && message.verify(key);
        if (isAuthenticated || (type === MsType.allocate && message.class === "error")) {
          return { message, rttMs, isAuthenticated };
        }
        wasUnsigned = true;
      },
    });
    if (response === undefined) {
      throw wasUnsigned
        ? new StunFailure("integrity", this.target, "answered without valid message integrity")
        : new StunFailure("timeout", this.target, "does not answer", {
          remedy:
            "Check the address and port, that no firewall drops the traffic, and that it serves MS-TURN.",
        });
    }
    const { message } = response;
    const unknown = message.unknownRequired(ms.MANDATORY_ATTRIBUTES);
    if (unknown.length > 0) {
      throw new StunFailure("malformed", this.target, `requires unknown attributes: ${formatTypes(unknown)}`);
    }
    if (message.class === "success" || message.get(ERROR_CODE)) return response;
    throw new StunFailure("malformed", this.target, "sent an error without a code");
  }

  /** Sends a Send request, which gets no answer. */
  send(fields: Fields, key: Uint8Array | undefined): void {
    this.#write(framing.FrameType.control, encodeMsMessage(MsType.send, newTransactionId(), fields, key));
  }

  sendRaw(data: Uint8Array): void {
    this.#write(framing.FrameType.data, data);
  }

  close(): void {
    this.#end(new StunFailure("closed", this.target, "is no longer connected"));
  }

  async #dial(options: MsConnectionOptions, signal: AbortSignal): Promise<void> {
    this.#transport = await (options.dial ?? dial)(this.target, {
      frame: (bytes) => this.#receive(bytes),
      failed: (failure, isFinal) => isFinal ? this.#fail(failure) : this.#transactions.endAll(failure),
    }, { signal, frameLength: (bytes) => this.#frameLength(bytes) });
    if (signal.aborted) this.close();
    signal.addEventListener("abort", () => this.close(), { once: true });
    if (this.#ended) throw this.#ended;
    if (!options.pseudoTls) return;
    const { promise } = this.#hello = Promise.withResolvers();
    this.#transport.send(framing.encodeHello(framing.CLIENT_HELLO, Date.now()));
    await promise;
  }

  #frameLength(bytes: Uint8Array): number {
    if (this.#hello === undefined) return framing.msFrameLength(bytes);
    return framing.beginsLike(framing.SERVER_HELLO, bytes) ? framing.SERVER_HELLO.length : NOT_A_FRAME;
  }

  #write(type: number, content: Uint8Array): void {
    if (this.#ended) return;
    this.#transport?.send(this.target.protocol === "tcp" ? framing.encodeFrame(type, content) : content);
  }

  #receive(frame: Uint8Array): void {
    if (this.#hello) return this.#hello = void this.#hello.resolve();
    const isFramed = this.target.protocol === "tcp";
    const content = isFramed ? frame.subarray(framing.FRAME_HEADER) : frame;
    if (isFramed ? frame[0] === framing.FrameType.data : !hasMagicCookie(content)) {
      return this.onData?.(content, undefined);
    }
    const message = parseMsMessage(content);
    if (message === undefined) {
      // Section 3.1.10.
      if (isFramed) {
        this.#fail(new StunFailure("malformed", this.target, "sent something that is not MS-TURN"));
      }
    } else if (message.type === MsType.dataIndication) {
      const [data, peer] = [message.get(ms.DATA), message.get(ms.REMOTE_ADDRESS)];
      if (data && peer) this.onData?.(data, peer);
    } else if (message.type & SUCCESS_BITS) this.#transactions.deliver(message);
  }

  #fail(failure: StunFailure): void {
    if (this.#ended) return;
    this.#end(failure);
    this.onClose?.(failure);
  }

  #end(failure: StunFailure): void {
    this.#ended ??= failure;
    this.#transport?.close();
    this.#hello?.reject(failure);
    this.#transactions.endAll(failure);
  }
}
