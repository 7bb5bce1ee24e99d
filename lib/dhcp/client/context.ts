import type { ClientCounter } from "./counters.ts";

export interface Identity {
  readonly duid: Uint8Array;
  readonly iaid: number;
}

/** All that the state machines take from their surroundings, besides messages and the time in milliseconds. */
export interface Context extends Identity {
  /** From 0 up to 1. */
  random(): number;
  tally(counter: ClientCounter): void;
  warn(text: string): void;
}
