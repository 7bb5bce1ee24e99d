// Unsolicited SYNs wait before they are refused, since the host may be about to send its own
// (RFC 6146 section 3.5.2.2, RFC 5382 REQ-4). The table's lock guards them.
import { sharedWords } from "../../base/shared_memory.ts";
import { completeChecksum } from "../../ip/offload.ts";
import { HEADROOM, type Packet } from "../../ip/packet.ts";
import { copyWords, INSIDE, isPast, TICKS_PER_SECOND } from "./layout.ts";

const MOST_HELD = 256;
const TCP_INCOMING_SYN = 6 * TICKS_PER_SECOND;
/** Both headers with all the options they can have. */
const KEPT_BYTES = 120;
/** After the outside and remote ends. A length of 0 marks a SYN that was answered. */
const [DEADLINE, LENGTH, BYTES] = [INSIDE, INSIDE + 1, INSIDE + 2];
const WIDTH = BYTES + KEPT_BYTES / 4;
const [OLDEST, NEXT, SLOTS] = [0, 1, 2];

export function allocateHeldSyns(): Int32Array {
  return sharedWords(SLOTS + MOST_HELD * WIDTH);
}

export class HeldSyns {
  readonly #words: Int32Array;

  constructor(memory: Int32Array) {
    this.#words = memory;
  }

  /** False if there is no room. */
  hold(key: Int32Array, packet: Packet, now: number): boolean {
    const words = this.#words;
    if (this.#find(key) >= 0) return true;
    if (((words[NEXT] - words[OLDEST]) | 0) === MOST_HELD) return false;
    const slot = slotOf(words[NEXT]++);
    copyWords(key, 0, words, slot, INSIDE);
    words[slot + DEADLINE] = now + TCP_INCOMING_SYN;
    words[slot + LENGTH] = Math.min(KEPT_BYTES, packet.end - packet.start);
    completeChecksum(packet);
    for (let at = 0; at < KEPT_BYTES; at += 4) {
      words[slot + BYTES + at / 4] = packet.view.getInt32(packet.start + at);
    }
    return true;
  }

  /** Forgets the SYN of this flow, and returns whether there was one. */
  release(key: Int32Array): boolean {
    const slot = this.#find(key);
    if (slot >= 0) this.#words[slot + LENGTH] = 0;
    return slot >= 0;
  }

  /** Puts the next SYN whose time is up in `packet`, or returns false. */
  takeExpired(packet: Packet, now: number): boolean {
    const words = this.#words;
    while (words[OLDEST] !== words[NEXT] && isPast(words[slotOf(words[OLDEST]) + DEADLINE], now)) {
      const slot = slotOf(words[OLDEST]++);
      if (words[slot + LENGTH] === 0) continue;
      for (let at = 0; at < KEPT_BYTES; at += 4) {
        packet.view.setInt32(HEADROOM + at, words[slot + BYTES + at / 4]);
      }
      packet.start = HEADROOM;
      packet.end = HEADROOM + words[slot + LENGTH];
      packet.clearOffloads();
      return true;
    }
    return false;
  }

  #find(key: Int32Array): number {
    const words = this.#words;
    for (let index = words[OLDEST]; index !== words[NEXT]; index = (index + 1) | 0) {
      const slot = slotOf(index);
      let word = 0;
      while (word < INSIDE && words[slot + word] === key[word]) word++;
      if (word === INSIDE && words[slot + LENGTH] !== 0) return slot;
    }
    return -1;
  }
}

function slotOf(index: number): number {
  return SLOTS + (index & (MOST_HELD - 1)) * WIDTH;
}
