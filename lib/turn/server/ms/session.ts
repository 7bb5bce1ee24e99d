import { randomBytes, timingSafeEqual } from "node:crypto";
import type { Endpoint } from "../../../ip/endpoint.ts";
import type { Marks } from "../../../ip/udp.ts";
import { HEADER_BYTES, readUint32 } from "../../../stun/wire/header.ts";
import * as ms from "../../ms_wire/attributes.ts";
import { type MsMessage, MsType } from "../../ms_wire/message.ts";
import type { Allocation, Connection } from "../allocation.ts";
import type { Link } from "../environment.ts";
import { ReplayWindow } from "./replay_window.ts";

/** RFC 4594's DSCPs for telephony and for conferencing, as the top six bits of a traffic class. */
const TRAFFIC_CLASSES: Readonly<Record<number, number>> = {
  [ms.StreamType.audio]: 46 << 2,
  [ms.StreamType.video]: 34 << 2,
  [ms.StreamType.supplementalVideo]: 36 << 2,
};
const DSCP_BITS = 0xfc;

export type MsAllocation = Allocation & { readonly msTurn: MsSession };

export function isMsAllocation(allocation: Allocation | undefined): allocation is MsAllocation {
  return allocation?.msTurn !== undefined;
}

/** What MS-TURN adds to an allocation. */
export class MsSession {
  readonly connectionId: Uint8Array = randomBytes(ms.CONNECTION_ID_BYTES);
  /** For listings, such as `ms-udp`. */
  readonly transport: string;
  /** That of the request which made the allocation. */
  readonly nonce: string;
  /** The peer whose data travels raw. */
  active: Endpoint | undefined = undefined;
  /** In seconds, counted from the client's last request or data (section 2.2.2.6). */
  lifetime = 0;
  /** The peak that the client has named, in bytes a second; 0 for none. */
  peakBps = 0;
  /** How to write to each TCP peer. */
  readonly writers: WeakMap<Connection, (bytes: Uint8Array) => void> = new WeakMap();
  #version: number | undefined;
  #quality: ms.ServiceQuality | undefined;
  readonly #sends: ReplayWindow;
  /** By type, the number of the latest request, and the latest answer. */
  readonly #latest = new Map<number, number>();
  readonly #answers = new Map<number, Uint8Array>();

  constructor(link: Link, nonce: string) {
    this.nonce = nonce;
    this.transport = `ms-${link.isPseudoTls ? "pseudo-tls" : link.protocol}`;
    // libnice makes two candidates of a TCP relay, and each counts from 1.
    this.#sends = new ReplayWindow(link.protocol === "tcp" ? 2 : 1);
  }

  /** What the client has said of itself, for the log. Without a word it is audio (section 2.2.2.18). */
  get description(): string {
    const { streamType = ms.StreamType.audio, delivery = ms.Delivery.bestEffort } = this.#quality ?? {};
    const nameOf = (names: Record<string, number>, value: number): string =>
      Object.keys(names).find((name) => names[name] === value) ?? `reserved ${value}`;
    return `version ${this.#version ?? 1}, ${nameOf(ms.StreamType, streamType)}, ${
      nameOf(ms.Delivery, delivery)
    }`;
  }

  /** Takes the wishes of an Allocate request. What a refresh leaves out stays. */
  learn(request: MsMessage): void {
    const kilobits = request.get(ms.BANDWIDTH);
    if (kilobits !== undefined) this.peakBps = kilobits * 125;
    this.#version = request.get(ms.VERSION) ?? this.#version;
    this.#quality = request.get(ms.SERVICE_QUALITY) ?? this.#quality;
  }

  /** Gives a datagram without a DSCP that of the stream type which the client named. */
  mark(marks: Marks): Marks {
    return marks & DSCP_BITS ? marks : marks | (TRAFFIC_CLASSES[this.#quality?.streamType ?? 0] ?? 0);
  }

  /**
   * Whether a signed request is of this session and has not been seen, and if so notes it. Only Sends may come
   * out of order: any other request would undo a later one, and may be resent long after Sends have overtaken it.
   */
  isNew(request: MsMessage): boolean {
    const sequence = request.get(ms.SEQUENCE_NUMBER);
    if (sequence === undefined || !timingSafeEqual(sequence.connectionId, this.connectionId)) return false;
    if (request.type === MsType.send) {
      return this.#sends.accept(sequence.number, readUint32(request.bytes, HEADER_BYTES - 4));
    }
    const latest = this.#latest.get(request.type) ?? -1;
    this.#latest.set(request.type, Math.max(latest, sequence.number));
    return sequence.number > latest;
  }

  remember(request: MsMessage, answer: Uint8Array): void {
    this.#answers.set(request.type, answer);
  }

  /** The answer that this request already got, if it is a retransmission. */
  answerTo(request: MsMessage): Uint8Array | undefined {
    const answer = this.#answers.get(request.type);
    return answer && timingSafeEqual(answer.subarray(4, HEADER_BYTES), request.transactionId)
      ? answer
      : undefined;
  }
}
