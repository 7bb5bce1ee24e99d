// The data of EAP-TTLS packets, and the fragments that carry one TLS message (RFC 5281 sections 9.1 and 9.2).
import { Buffer } from "node:buffer";
import { viewOf } from "../base/bytes.ts";
import { checkRange } from "../base/errors.ts";
import { TYPED_HEADER_BYTES } from "./packet.ts";

const HAS_LENGTH = 0x80;
const MORE = 0x40;
const START = 0x20;
const VERSION = 0x07;
const LONGEST_HEADER = 5;

/** Bounds a conversation, and with it the fragments kept. Real ones take about ten. */
export const MOST_ROUNDS = 256;

export interface TtlsFrame {
  readonly start?: boolean;
  readonly more?: boolean;
  readonly version?: number;
  /** The length of the whole message. */
  readonly total?: number | undefined;
  readonly data: Uint8Array;
}

export function encodeFrame({ start, more, version = 0, total, data }: TtlsFrame): Uint8Array {
  const header = Buffer.alloc(total === undefined ? 1 : LONGEST_HEADER);
  header[0] = (total === undefined ? 0 : HAS_LENGTH) | (more ? MORE : 0) | (start ? START : 0) | version;
  if (total !== undefined) header.writeUInt32BE(total, 1);
  return Buffer.concat([header, data]);
}

export function decodeFrame(bytes: Uint8Array): TtlsFrame | undefined {
  const flags = bytes[0];
  const headerBytes = flags & HAS_LENGTH ? LONGEST_HEADER : 1;
  if (bytes.length < headerBytes) return undefined;
  return {
    start: (flags & START) !== 0,
    more: (flags & MORE) !== 0,
    version: flags & VERSION,
    total: flags & HAS_LENGTH ? viewOf(bytes).getUint32(1) : undefined,
    data: bytes.subarray(headerBytes),
  };
}

export function checkLargestPacket(largestPacket: number): void {
  checkRange("largestPacket", largestPacket, 100, 0xffff);
}

export type Arrival =
  | { kind: "message"; message: Uint8Array }
  /** The exchange of fragments goes on: send this acknowledgement or next fragment. */
  | { kind: "reply"; frame: Uint8Array }
  | { kind: "fault"; reason: string };

/** One side's fragmentation and reassembly. */
export class Fragmenter {
  readonly #room: number;
  readonly #longestMessage: number;
  #unsent: Uint8Array = new Uint8Array();
  #received: Uint8Array = new Uint8Array();
  #announced: number | undefined;

  constructor(largestPacket: number, longestMessage: number) {
    this.#room = largestPacket - TYPED_HEADER_BYTES - 1;
    this.#longestMessage = longestMessage;
  }

  get isSending(): boolean {
    return this.#unsent.length > 0;
  }

  /** The first frame of a message. An empty message is an acknowledgement. */
  send(message: Uint8Array): Uint8Array {
    this.#unsent = message;
    return this.#nextFragment(message.length > this.#room ? message.length : undefined);
  }

  receive({ start, more, version, total, data }: TtlsFrame): Arrival {
    if (start || version) return fault("a second Start, or a version other than 0");
    if (this.isSending) {
      if (more || data.length > 0) return fault("data in place of an acknowledgement");
      return { kind: "reply", frame: this.#nextFragment(undefined) };
    }
    if (more && data.length === 0) return fault("an empty fragment");
    // Some implementations repeat the length in later fragments.
    if (this.#received.length === 0) this.#announced = total;
    const length = this.#received.length + data.length;
    if (Math.max(length, this.#announced ?? 0) > this.#longestMessage) {
      return fault(`a message of over ${this.#longestMessage} bytes`);
    }
    if (this.#announced !== undefined && (more ? length >= this.#announced : length !== this.#announced)) {
      return fault("a message of another length than announced");
    }
    const message = Buffer.concat([this.#received, data]);
    this.#received = more ? message : new Uint8Array();
    return more ? { kind: "reply", frame: this.send(new Uint8Array()) } : { kind: "message", message };
  }

  #nextFragment(total: number | undefined): Uint8Array {
    const data = this.#unsent.subarray(0, total === undefined ? this.#room : this.#room + 1 - LONGEST_HEADER);
    this.#unsent = this.#unsent.subarray(data.length);
    return encodeFrame({ more: this.isSending, total, data });
  }
}

function fault(what: string): Arrival {
  return { kind: "fault", reason: `bad EAP-TTLS framing: ${what}` };
}
