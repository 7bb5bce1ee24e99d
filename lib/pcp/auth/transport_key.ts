// One transport key, its tags, and the sequence numbers of common messages (RFC 7652 sections 4, 6.1, 6.2 and 6.5).
import { createHmac, timingSafeEqual } from "node:crypto";
import { viewOf } from "../../base/bytes.ts";
import type { CommonTag, PaTag } from "../wire/auth_options.ts";
import { encodeOption, type PcpOption } from "../wire/options.ts";
import type { Suite } from "./algorithms.ts";

/** Section 3.4. */
const WORN_OUT_SEQUENCE = 2 ** 32 - 2 ** 16;

export interface KeyInputs {
  readonly suite: Suite;
  readonly msk: Uint8Array;
  readonly sessionId: number;
  readonly nonce: number;
  readonly keyId: number;
}

function derive({ suite, msk, sessionId, nonce, keyId }: KeyInputs): Uint8Array {
  // Section 5.4.
  if (keyId === 0) return msk;
  const numbers = new Uint8Array(12);
  [sessionId, nonce, keyId].forEach((value, index) => viewOf(numbers).setUint32(4 * index, value));
  return createHmac(suite.prf.hash, msk).update("IETF PCP").update(numbers).digest();
}

/** A tag counts only as the last option. */
export function commonTagOf(options: readonly PcpOption[]): CommonTag | undefined {
  const last = options.at(-1);
  return last?.type === "AUTHENTICATION_TAG" ? last : undefined;
}

export class TransportKey {
  readonly id: number;
  readonly #sessionId: number;
  readonly #mac: Suite["mac"];
  readonly #secret: Uint8Array;
  #nextOut = 0;
  #leastIn = 0;

  constructor(inputs: KeyInputs) {
    this.id = inputs.keyId;
    this.#sessionId = inputs.sessionId;
    this.#mac = inputs.suite.mac;
    this.#secret = derive(inputs);
  }

  get isWornOut(): boolean {
    return Math.max(this.#nextOut, this.#leastIn) >= WORN_OUT_SEQUENCE;
  }

  tagPa(message: Uint8Array): Uint8Array {
    return this.#append(message, { type: "PA_AUTHENTICATION_TAG", ...this.#blank() });
  }

  verifiesPa(bytes: Uint8Array, options: readonly PcpOption[]): boolean {
    const tag = options.at(-1);
    return tag?.type === "PA_AUTHENTICATION_TAG" && this.#verifies(bytes, tag);
  }

  tagCommon(message: Uint8Array): Uint8Array {
    const numbers = { sessionId: this.#sessionId, sequence: this.#nextOut++ };
    return this.#append(message, { type: "AUTHENTICATION_TAG", ...numbers, ...this.#blank() });
  }

  /** The message without its tag. Each sequence number opens once, and none after a higher one. */
  openCommon(bytes: Uint8Array, tag: CommonTag): Uint8Array | "forged" | "replayed" {
    if (!this.#verifies(bytes, tag)) return "forged";
    if (tag.sequence < this.#leastIn) return "replayed";
    this.#leastIn = tag.sequence + 1;
    return bytes.subarray(0, -encodeOption(tag).length);
  }

  #blank(): { keyId: number; mac: Uint8Array } {
    return { keyId: this.id, mac: new Uint8Array(this.#mac.bytes) };
  }

  #append(message: Uint8Array, tag: CommonTag | PaTag): Uint8Array {
    const option = encodeOption(tag);
    const bytes = new Uint8Array(message.length + option.length);
    bytes.set(message);
    bytes.set(option, message.length);
    bytes.set(this.#macOf(bytes), bytes.length - this.#mac.bytes);
    return bytes;
  }

  #verifies(bytes: Uint8Array, { keyId, mac }: CommonTag | PaTag): boolean {
    return keyId === this.id && mac.length === this.#mac.bytes && timingSafeEqual(mac, this.#macOf(bytes));
  }

  /** Of the whole message, with zeros where the MAC ends it. */
  #macOf(bytes: Uint8Array): Uint8Array {
    const { hash, bytes: length } = this.#mac;
    return createHmac(hash, this.#secret).update(bytes.subarray(0, -length)).update(new Uint8Array(length))
      .digest().subarray(0, length);
  }
}
