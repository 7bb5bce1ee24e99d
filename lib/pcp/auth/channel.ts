// Carries one side's PA messages reliably and in order (RFC 7652 sections 6.3, 6.4 and 6.6).
import { Buffer } from "node:buffer";
import { sameBytes } from "../../base/bytes.ts";
import { RateLimit } from "../../service/rate_limit.ts";
import { nextWait } from "../client/lease.ts";
import type { AuthenticationBody } from "../wire/opcodes.ts";
import { findOption, type PcpOption } from "../wire/options.ts";
import { RESULT } from "../wire/results.ts";
import type { TransportKey } from "./transport_key.ts";

/** What is left of 1,100 bytes after the header, the longest tag, a nonce and a choice of algorithms. */
export const EAP_MTU = 1000;
/** No RADIUS packet holds more. */
export const MOST_EAP_BYTES = 4096;
/** For one authentication, from its first message to its last. */
export const EXCHANGE_MS = 60_000;
/** An answer that takes longer is preceded by an acknowledgement. */
const ACKNOWLEDGE_AFTER_MS = 500;
const REPEATS_PER_SECOND = 4;

/** The results after which a session is over. */
export const ENDINGS: readonly number[] = [
  RESULT.AUTHENTICATION_FAILED,
  RESULT.AUTHORIZATION_FAILED,
  RESULT.SESSION_TERMINATED,
  RESULT.DOWNGRADE_ATTACK_DETECTED,
];

export interface PaMessage extends AuthenticationBody {
  readonly result: number;
  readonly options: readonly PcpOption[];
}

export interface Incoming extends PaMessage {
  readonly bytes: Uint8Array;
}

export interface Outgoing {
  readonly result: number;
  readonly options?: readonly PcpOption[];
  readonly eap?: Uint8Array;
  /** Sent again only in answer to a duplicate, and not by the clock. */
  readonly isSentOnce?: boolean;
}

export interface Side {
  /** The result code of its acknowledgements. */
  readonly usualResult: number;
  encode(message: PaMessage, now: number): Uint8Array;
  random(): number;
}

export class Channel {
  sessionId: number;
  /** Once there is one, every message has its tag. */
  key: TransportKey | undefined;
  readonly #side: Side;
  readonly #repeats = new RateLimit(REPEATS_PER_SECOND, Float64Array.of(-Infinity));
  readonly #outbox: Uint8Array[] = [];
  #nextOut = 0;
  #nextIn = 0;
  #lastIn: Incoming | undefined;
  /** Undefined while the last message in has no answer. */
  #lastOut: Uint8Array | undefined;
  /** The rest of an EAP packet that did not fit in the last message out. */
  #unsent: Outgoing | undefined;
  /** The start of an EAP packet that did not fit in the last message in. */
  #sections: Uint8Array = new Uint8Array();
  #wait = 0;
  #resendAt = Infinity;
  #acknowledgeAt = Infinity;

  constructor(sessionId: number, side: Side) {
    this.sessionId = sessionId;
    this.#side = side;
  }

  get deadline(): number {
    return this.#outbox.length > 0 ? -Infinity : Math.min(this.#resendAt, this.#acknowledgeAt);
  }

  send({ result, options = [], eap, isSentOnce }: Outgoing, now: number): void {
    const payload: PcpOption[] = eap ? [{ type: "EAP_PAYLOAD", data: eap.subarray(0, EAP_MTU) }] : [];
    this.#unsent = eap && eap.length > EAP_MTU ? { result, eap: eap.subarray(EAP_MTU) } : undefined;
    this.#lastOut = this.#encode(result, [...options, ...payload], now);
    this.#nextOut++;
    this.#outbox.push(this.#lastOut);
    this.#acknowledgeAt = Infinity;
    this.#wait = nextWait("pcp", 0, this.#side.random);
    this.#resendAt = isSentOnce ? Infinity : now + this.#wait;
  }

  /** Frees the sequence number of the last message out, which the other side has not taken. */
  withdraw(): void {
    this.#nextOut--;
  }

  /** Section 3.4. */
  resetSequences(): void {
    this.#nextOut = this.#nextIn = 0;
  }

  /** Deals with duplicates and acknowledgements. A `new` message changes nothing until it is accepted. */
  screen(message: Incoming, now: number, checksTag = true): "new" | "handled" | "replayed" | "forged" {
    if (sameBytes(message.bytes, this.#lastIn?.bytes)) {
      if (!this.mayRepeat(now)) return "replayed";
      if (this.#lastOut) this.#outbox.push(this.#lastOut);
      else this.#acknowledge(now);
      return "handled";
    }
    const received = findOption(message.options, "RECEIVED_PAK")?.value;
    const isInTurn = received === undefined
      ? message.sequence === this.#nextIn
      : received === this.#nextOut - 1;
    if (!isInTurn) return "replayed";
    const needsTag = checksTag || received !== undefined;
    if (needsTag && this.key?.verifiesPa(message.bytes, message.options) === false) return "forged";
    if (received === undefined) return "new";
    this.#resendAt = Infinity;
    if (this.#unsent) this.send(this.#unsent, now);
    return "handled";
  }

  /** Section 6.3 limits the answers to duplicates. */
  mayRepeat(now: number): boolean {
    return this.#repeats.allows(now);
  }

  accept(message: Incoming): void {
    this.#nextIn++;
    this.#lastIn = message;
    this.#lastOut = this.#unsent = undefined;
    this.#resendAt = Infinity;
  }

  /**
   * Accepts a message with EAP in it. Returns the packet, which the caller must answer, or undefined while more
   * sections are to come. Only the packet's own Length tells that.
   */
  acceptEap(message: Incoming, now: number): Uint8Array | undefined {
    this.accept(message);
    const section = findOption(message.options, "EAP_PAYLOAD")?.data ?? new Uint8Array();
    const packet = new Uint8Array(Buffer.concat([this.#sections, section]));
    const length = packet[2] << 8 | packet[3];
    const isPartial = section.length > 0 && packet.length < length && length <= MOST_EAP_BYTES;
    this.#sections = isPartial ? packet : new Uint8Array();
    this.#acknowledgeAt = isPartial ? now : now + ACKNOWLEDGE_AFTER_MS;
    return isPartial ? undefined : packet;
  }

  /** The datagrams to send now. */
  poll(now: number): Uint8Array[] {
    if (now >= this.#acknowledgeAt) this.#acknowledge(now);
    if (now >= this.#resendAt && this.#lastOut) {
      this.#outbox.push(this.#lastOut);
      this.#wait = nextWait("pcp", this.#wait, this.#side.random);
      this.#resendAt = now + this.#wait;
    }
    return this.#outbox.splice(0);
  }

  #acknowledge(now: number): void {
    this.#acknowledgeAt = Infinity;
    const value = this.#lastIn?.sequence ?? 0;
    this.#outbox.push(this.#encode(this.#side.usualResult, [{ type: "RECEIVED_PAK", value }], now));
  }

  #encode(result: number, options: readonly PcpOption[], now: number): Uint8Array {
    const numbers = { sessionId: this.sessionId, sequence: this.#nextOut };
    const bytes = this.#side.encode({ opcode: "AUTHENTICATION", result, options, ...numbers }, now);
    return this.key?.tagPa(bytes) ?? bytes;
  }
}
