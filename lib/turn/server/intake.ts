import { ChallengeLimit } from "./challenge_limit.ts";
import { Count } from "./counters.ts";
import type { Environment, Link } from "./environment.ts";

const MOST_WAITING = 1024;

/** One thread's limits on requests of either dialect: those that wait, and those that prove nothing. */
export class Intake {
  /** How many requests wait for a socket, a quota or a key. */
  waiting = 0;
  readonly #env: Environment;
  readonly #challenges = new ChallengeLimit();

  constructor(env: Environment) {
    this.#env = env;
  }

  /** Newcomers cannot crowd out a client that has an allocation. */
  isBusy(link: Link): boolean {
    return link.isBusy || (this.waiting >= MOST_WAITING && link.allocation === undefined);
  }

  /** Keeps the link, and keeps other requests off it, until `result` is there. */
  await<T>(link: Link, result: Promise<T>, proceed: (value: T) => void): void {
    const setBusy = (isBusy: boolean): void => {
      this.waiting += isBusy ? 1 : -1;
      link.isBusy = isBusy;
      link.changed();
    };
    setBusy(true);
    result.then((value) => {
      setBusy(false);
      proceed(value);
    }, (error) => {
      setBusy(false);
      throw error;
    }).catch(this.#env.bug);
  }

  /** Counts a request whose source may be forged, and says whether to answer it. */
  mayChallenge(link: Link): boolean {
    // A flood from its address must not keep a client with an allocation from its next nonce.
    const isAllowed = link.protocol !== "udp" || link.allocation !== undefined ||
      this.#challenges.allows(link.client.address, this.#env.now());
    this.#env.counts[isAllowed ? Count.challenges : Count.challengesSuppressed]++;
    return isAllowed;
  }

  authenticated(link: Link): void {
    if (link.protocol === "udp") this.#challenges.refund(link.client.address);
  }
}
