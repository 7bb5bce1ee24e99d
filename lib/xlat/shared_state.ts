import { allocateRateLimit } from "../service/rate_limit.ts";
import { allocateIdentifications } from "./core/identification.ts";

/** What the translators of one service hold in common, across threads and across reloads. */
export interface SharedState {
  readonly identifications: Int32Array;
  /** Path MTU discovery has an allowance of its own, so that a flood of other errors cannot starve it. */
  readonly tooBigLimit: Float64Array;
  readonly errorLimit: Float64Array;
}

/** `random` fills an array with the secret that makes IPv4 identifications unpredictable. */
export function allocateSharedState(random: (words: Int32Array<ArrayBuffer>) => void): SharedState {
  return {
    identifications: allocateIdentifications(random),
    tooBigLimit: allocateRateLimit(),
    errorLimit: allocateRateLimit(),
  };
}
