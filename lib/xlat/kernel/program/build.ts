// The program for one configuration.
import type { Code } from "../../../os/bpf/instructions.ts";
import type { BpfMap } from "../../../os/bpf/map.ts";
import type { TranslatorConfig } from "../../config.ts";
import type { FlowPieces } from "./frame.ts";

export interface Surroundings {
  /** Of the shape `COUNTERS` in count.ts. It outlives the program. */
  readonly counters: BpfMap;
  /** Needed by a NAT64, and by a CE with NAPT. */
  readonly flows?: FlowPieces;
  /**
   * Runs for each packet that was translated, with the IP versions of the headers in `ARRIVED` and `LEAVING`.
   * It may not jump to `PASS`.
   */
  readonly observe?: (arrived: 4 | 6, leaving: 4 | 6) => Code;
  /** The bytes before the IP header: none on a TUN device, 14 in a test run. */
  readonly linkHeader?: number;
}

export interface BuiltProgram {
  readonly code: Code;
  /** The program's own. Close them once it is loaded, since it keeps them alive. */
  readonly maps: readonly BpfMap[];
}

/** Gives the reason instead, if this configuration has no program. Throws if the kernel refuses a map. */
export function buildProgram(config: TranslatorConfig, _surroundings: Surroundings): BuiltProgram | string {
  return `the kernel datapath does not cover the mode ${config.rules.mode}`;
}
