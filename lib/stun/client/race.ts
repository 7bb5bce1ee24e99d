import { type Clock, SYSTEM_CLOCK } from "./clock.ts";
import { StunFailure } from "./failure.ts";
import type { Target } from "./transport.ts";

/** RFC 8305 section 5. */
const NEXT_ADDRESS_MS = 250;
/** Longer, so that a host of lower SRV priority is used only when the better one really is silent. */
const NEXT_HOST_MS = 2000;

/**
 * Happy Eyeballs over what `discover` found: each target starts when the one before fails or is slow, and
 * the first success wins. The signals of the others abort, and a success that comes too late goes to `discard`.
 */
export function raceTargets<T>(
  hosts: readonly (readonly Target[])[],
  attempt: (target: Target, signal: AbortSignal) => Promise<T>,
  { discard, clock = SYSTEM_CLOCK }: { discard?(late: T): void; clock?: Clock } = {},
): Promise<T> {
  const waiting = hosts.flatMap((targets) =>
    targets.map((target, at) => ({
      target,
      headStart: at < targets.length - 1 ? NEXT_ADDRESS_MS : NEXT_HOST_MS,
    }))
  );
  const { promise, resolve, reject } = Promise.withResolvers<T>();
  const running = new Set<AbortController>();
  const failures: unknown[] = [];
  let cancelTimer = (): void => {};
  let isWon = false;

  const startNext = (): void => {
    cancelTimer();
    const next = waiting.shift();
    if (next === undefined) return void (running.size === 0 && reject(mostTelling(failures)));
    const own = new AbortController();
    running.add(own);
    if (waiting.length > 0) cancelTimer = clock.after(next.headStart, startNext);
    attempt(next.target, own.signal).then((result) => {
      if (isWon) return discard?.(result);
      isWon = true;
      cancelTimer();
      for (const other of running) if (other !== own) other.abort();
      resolve(result);
    }, (error) => {
      running.delete(own);
      failures.push(error);
      if (!isWon) startNext();
    });
  };
  startNext();
  return promise;
}

/** What a server said tells more than silence, and silence more than a family that has no route. */
function mostTelling(failures: readonly unknown[]): unknown {
  const rank = (error: unknown): number =>
    error instanceof StunFailure ? ["timeout", "unreachable", "local"].indexOf(error.kind) : -1;
  return failures.toSorted((one, other) => rank(one) - rank(other))[0];
}
