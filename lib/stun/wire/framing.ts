// Messages on a byte stream (RFC 8489 section 6.2.2).
import { HEADER_BYTES, readUint16 } from "./header.ts";

export const NEED_MORE = 0;
export const NOT_A_FRAME = -1;

/**
 * The whole length of the frame that starts `bytes`, which is never empty; else `NEED_MORE` or
 * `NOT_A_FRAME`. It is asked about a frame only after the one before has been handed over.
 */
export type FrameLength = (bytes: Uint8Array) => number;

export function stunFrameLength(bytes: Uint8Array): number {
  if (bytes[0] > 0x3f) return NOT_A_FRAME;
  if (bytes.length < 4) return NEED_MORE;
  return bytes[3] % 4 === 0 ? HEADER_BYTES + readUint16(bytes, 2) : NOT_A_FRAME;
}

const NOTHING: Uint8Array = new Uint8Array(0);

/** Cuts a stream into frames. Between chunks it holds at most one unfinished frame. */
export class Framer {
  readonly #frameLength: FrameLength;
  readonly #longest: number;
  #held = NOTHING;
  #heldLength = 0;

  constructor(frameLength: FrameLength = stunFrameLength, longest = Infinity) {
    this.#frameLength = frameLength;
    this.#longest = longest;
  }

  /** How many bytes wait for the rest of their frame. */
  get pending(): number {
    return this.#heldLength;
  }

  /**
   * Hands over each frame that this chunk completes, as a view that is never overwritten. Returns false if
   * the stream has lost its framing or announces a frame over `longest`; it must then be closed.
   */
  push(chunk: Uint8Array, onFrame: (frame: Uint8Array) => void): boolean {
    const wasHolding = this.#heldLength > 0;
    const whole = wasHolding ? this.#hold(chunk) : chunk;
    let rest = whole;
    while (rest.length > 0) {
      const length = this.#frameLength(rest);
      if (length === NOT_A_FRAME || length > this.#longest) return false;
      if (length === NEED_MORE || length > rest.length) break;
      onFrame(rest.subarray(0, length));
      rest = rest.subarray(length);
    }
    if (wasHolding && rest === whole) return true;
    this.#held = NOTHING;
    this.#heldLength = 0;
    if (rest.length > 0) this.#hold(rest);
    return true;
  }

  /** Grows by doubling, so that a frame sent a byte at a time costs no more than one sent whole. */
  #hold(bytes: Uint8Array): Uint8Array {
    const length = this.#heldLength + bytes.length;
    if (length > this.#held.length) {
      const larger = new Uint8Array(Math.max(length, this.#heldLength * 2));
      larger.set(this.#held.subarray(0, this.#heldLength));
      this.#held = larger;
    }
    this.#held.set(bytes, this.#heldLength);
    this.#heldLength = length;
    return this.#held.subarray(0, length);
  }
}
