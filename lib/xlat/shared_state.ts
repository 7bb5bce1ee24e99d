import { fillRandomly } from "../base/shared_memory.ts";
import { allocateReassembly, type ReassemblyMemory } from "../ip/reassembly.ts";
import { allocateRateLimit } from "../service/rate_limit.ts";
import { allocateIdentifications } from "./core/identification.ts";

/** What the translators of one service hold in common, across threads and across reloads. */
export interface SharedState {
  readonly identifications: Int32Array;
  /** Path MTU discovery has an allowance of its own, so that a flood of other errors cannot starve it. */
  readonly tooBigLimit: Float64Array;
  readonly errorLimit: Float64Array;
  readonly reassembly: ReassemblyMemory;
  /** Each thread is to make the same "random" choices on every run, as a replayed capture must. */
  readonly isRepeatable: boolean;
}

export function allocateSharedState({ isRepeatable } = { isRepeatable: false }): SharedState {
  return {
    identifications: allocateIdentifications(isRepeatable ? (words) => words.fill(0) : fillRandomly),
    tooBigLimit: allocateRateLimit(),
    errorLimit: allocateRateLimit(),
    reassembly: allocateReassembly(fillRandomly),
    isRepeatable,
  };
}
