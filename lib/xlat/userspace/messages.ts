// What passes between the main thread and a packet worker.
import type { TranslatorConfig } from "../config.ts";
import type { Outcome } from "../counters.ts";
import type { Explanation } from "../explain.ts";
import type { SharedState } from "../shared_state.ts";

/** Belongs to the main thread, and so outlives any one worker: its queue, its counts. */
export interface Station {
  readonly queue: number;
  readonly wakeup: number;
  /** Whether the device takes merged UDP datagrams. */
  readonly canMerge: boolean;
  readonly counts: Float64Array;
  /** From `allocateSamples`. */
  readonly samples: ArrayBufferLike;
  readonly shared: SharedState;
  /** Indexed by `GENERATION`, `UNREAD_REPORTS` and `IN_LOOP`. */
  readonly control: Int32Array;
}

/** A worker stays in its packet loop while this is its order's generation. */
export const GENERATION = 0;
export const UNREAD_REPORTS = 1;
/** How many workers are in their packet loop. */
export const IN_LOOP = 2;

/** The outcomes to report, and how many reports a second each worker may make. */
export interface Watch {
  readonly outcomes: readonly Outcome[];
  readonly perSecond: number;
}

export interface Order {
  readonly generation: number;
  readonly config: TranslatorConfig;
  readonly explain: boolean;
  readonly watch: Watch;
}

export type Report =
  | { readonly kind: "serving" | "device-gone" }
  | { readonly kind: "explanation"; readonly explanation: Explanation }
  | { readonly kind: "notice"; readonly outcome: Outcome; readonly flow: string };
