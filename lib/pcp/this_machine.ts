import { readFileSync } from "node:fs";

/** Stored times are on the monotonic clock, which holds for one boot, and on the wall clock for the next. */
export interface StoreSurroundings {
  /** Changes whenever the monotonic clock starts anew. */
  readonly boot: string;
  unixNow(): number;
  readonly directory?: string;
}

export const thisMachine = (): StoreSurroundings => ({
  boot: readFileSync("/proc/sys/kernel/random/boot_id", "utf8").trim(),
  unixNow: Date.now,
});
