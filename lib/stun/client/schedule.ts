/** When a request is sent, and when waiting for its response ends, in milliseconds from the start. */
export interface Schedule {
  readonly sendAt: readonly number[];
  readonly giveUpAt: number;
}

const INITIAL_RTO_MS = 500;

/** RFC 8489 section 6.2.1, whose Rc is `requests` and whose Rm is `lastWait`. */
export function backoffSchedule(rtoMs = INITIAL_RTO_MS, requests = 7, lastWait = 16): Schedule {
  const sendAt = Array.from({ length: requests }, (_, index) => rtoMs * (2 ** index - 1));
  return { sendAt, giveUpAt: sendAt[requests - 1] + lastWait * rtoMs };
}

/** RFC 8489 section 6.2.2. */
export const RELIABLE_SCHEDULE: Schedule = { sendAt: [0], giveUpAt: 39_500 };

/** RFC 3489 section 9.3. */
export const CLASSIC_SCHEDULE: Schedule = {
  sendAt: [0, 100, 300, 700, 1500, 3100, 4700, 6300, 7900],
  giveUpAt: 9500,
};

/** The same sends, with another end to the waiting. */
export function endingAt({ sendAt }: Schedule, giveUpAt: number): Schedule {
  return { sendAt: sendAt.filter((time) => time === 0 || time < giveUpAt), giveUpAt };
}

const STALE_AFTER_MS = 600_000;
/** On a fast link, a lower value would give up on a server that pauses for a moment. */
const LOWEST_RTO_MS = 200;

/** The retransmission timeout for one server (RFC 6298, as RFC 8489 section 6.2.1 changes it). */
export class RtoEstimator {
  #smoothed = 0;
  #variation = 0;
  #measuredAt = -Infinity;

  rtoMs(now: number): number {
    if (now - this.#measuredAt > STALE_AFTER_MS) return INITIAL_RTO_MS;
    return Math.max(LOWEST_RTO_MS, Math.ceil(this.#smoothed + 4 * this.#variation));
  }

  /** Only for a request that was sent once (Karn's algorithm). */
  measure(rttMs: number, now: number): void {
    const isFirst = now - this.#measuredAt > STALE_AFTER_MS;
    this.#variation = isFirst ? rttMs / 2 : 0.75 * this.#variation + 0.25 * Math.abs(this.#smoothed - rttMs);
    this.#smoothed = isFirst ? rttMs : 0.875 * this.#smoothed + 0.125 * rttMs;
    this.#measuredAt = now;
  }
}
