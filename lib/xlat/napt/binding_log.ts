// Bindings made and ended, on their way from the packet threads to the log. The table's lock guards it.
import { sharedWords } from "../../base/shared_memory.ts";
import { copyWords, type FlowEnds, KEY_WORDS, readKey } from "./layout.ts";

const MOST_EVENTS = 1 << 16;
/** More than any one step adds, so that a step begun with room can finish. */
const RESERVE = 4;
const [TIME, KIND, WIDTH] = [KEY_WORDS, KEY_WORDS + 1, KEY_WORDS + 2];
const [READ, WRITTEN, EVENTS] = [0, 1, 2];

export const [CREATED, REMOVED] = [0, 1];
/** Added to either for a session that shares its port, which only its remote end tells from the others. */
export const SHARED = 2;

export interface BindingEvent extends FlowEnds {
  readonly event: "created" | "removed";
  readonly isShared: boolean;
  /** On the table's clock. */
  readonly time: number;
}

export function allocateBindingLog(): ArrayBufferLike {
  return sharedWords(EVENTS + MOST_EVENTS * WIDTH).buffer;
}

export class BindingLog {
  readonly #words: Int32Array;
  readonly #isOn: boolean;

  constructor(memory: ArrayBufferLike, isOn: boolean) {
    this.#words = new Int32Array(memory);
    this.#isOn = isOn;
  }

  /** While it is, no binding may be made or ended: one that went unlogged could not be traced. */
  get isFull(): boolean {
    return this.#isOn && ((this.#words[WRITTEN] - this.#words[READ]) | 0) > MOST_EVENTS - RESERVE;
  }

  add(kind: number, key: Int32Array, at: number, now: number): void {
    if (!this.#isOn) return;
    const words = this.#words;
    const event = EVENTS + (words[WRITTEN]++ & (MOST_EVENTS - 1)) * WIDTH;
    copyWords(key, at, words, event, KEY_WORDS);
    words[event + TIME] = now;
    words[event + KIND] = kind;
  }

  /** Takes up to `most` of the oldest events. */
  take(most: number): BindingEvent[] {
    const words = this.#words;
    const events: BindingEvent[] = [];
    while (events.length < most && words[READ] !== words[WRITTEN]) {
      const at = EVENTS + (words[READ]++ & (MOST_EVENTS - 1)) * WIDTH;
      const kind = words[at + KIND];
      const event = kind & REMOVED ? "removed" : "created";
      events.push({ ...readKey(words, at), event, isShared: kind >= SHARED, time: words[at + TIME] });
    }
    return events;
  }
}
