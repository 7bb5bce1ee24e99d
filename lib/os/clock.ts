import { libc } from "./libc.ts";

const CLOCK_MONOTONIC = 1;

let origin: number | undefined;

/** Milliseconds on a clock that all threads share and nobody can set. `performance` starts anew in each. */
export function monotonicNow(): number {
  // A pause between the two readings makes an origin too early for good, so the latest of three is taken.
  origin ??= Math.max(readOrigin(), readOrigin(), readOrigin());
  return origin + performance.now();
}

function readOrigin(): number {
  const time = new BigInt64Array(2);
  libc().clock_gettime(CLOCK_MONOTONIC, time);
  return Number(time[0]) * 1000 + Number(time[1]) / 1e6 - performance.now();
}

/** Blocks the thread. Bun times `Atomics.wait` by the wall clock, so setting that back would prolong it as much. */
export function nap(milliseconds: number): void {
  libc().usleep(Math.round(milliseconds * 1000));
}
