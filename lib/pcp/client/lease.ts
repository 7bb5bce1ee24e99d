// When one mapping's next request is due. Times are in milliseconds.
import type { Endpoint } from "../../ip/endpoint.ts";
import { ALL_PROTOCOLS } from "../wire/constants.ts";
import { RESULT } from "../wire/results.ts";
import { type Dialect, type Grant, isSameGrant, type MappingEvent, type MappingSpec } from "./mapping.ts";

/** The first and the longest wait for an answer: RFC 6887 section 8.1.1, RFC 6886 section 3.1. */
const RETRANSMISSION = { "pcp": [3000, 1_024_000], "nat-pmp": [250, 64_000] } as const;
/** RFC 6887 section 11.2.1. */
const LEAST_RENEWAL_GAP = 4000;
/** Section 15: longer lifetimes are not believed. */
const LONGEST_GRANT_SECONDS = 86_400;
const LONGEST_ERROR_SECONDS = 1800;

export function nextWait(dialect: Dialect, previous: number, random: () => number): number {
  const [first, longest] = RETRANSMISSION[dialect];
  return (0.9 + 0.2 * random()) * (previous === 0 ? first : Math.min(2 * previous, longest));
}

export class Lease {
  spec: MappingSpec;
  readonly #report: (event: MappingEvent) => void;
  readonly #random: () => number;
  grant: Grant | undefined;
  /** What to suggest, so that a server that lost the mapping makes the same one again. */
  previous: Endpoint | undefined;
  sendAt: number;
  /** Requests sent since the last answer. */
  unanswered = 0;
  #sentAt = -Infinity;
  #wait = 0;
  #expiresAt = Infinity;
  #term = 0;
  /** Whether requests follow the renewal schedule, and not the retransmission one. */
  #isRenewing = false;

  constructor(spec: MappingSpec, report: (event: MappingEvent) => void, random: () => number, now: number) {
    this.spec = spec;
    this.#report = report;
    this.#random = random;
    this.sendAt = now;
  }

  get deadline(): number {
    return Math.min(this.sendAt, this.#expiresAt);
  }

  sent(dialect: Dialect, now: number): void {
    this.#sentAt = now;
    this.unanswered++;
    if (this.#isRenewing) return this.#planRenewal();
    this.#wait = nextWait(dialect, this.#wait, this.#random);
    this.sendAt = now + this.#wait;
  }

  /** At 1/2 to 5/8 of the lifetime, then 3/4 to 13/16, 7/8 to 29/32 and so on (section 11.2.1). */
  #planRenewal(): void {
    const left = this.#term / 2 ** (this.unanswered + 1);
    const time = this.#expiresAt - left + this.#random() * left / 4;
    this.sendAt = Math.max(time, this.#sentAt + LEAST_RENEWAL_GAP);
  }

  granted(grant: Grant, now: number): void {
    this.#answered();
    this.#term = Math.min(grant.lifetime, LONGEST_GRANT_SECONDS) * 1000;
    this.#expiresAt = now + this.#term;
    this.#isRenewing = true;
    this.#planRenewal();
    const changed = !this.grant || !isSameGrant(this.grant, grant);
    this.grant = grant;
    this.previous = grant.internalPort === this.spec.internalPort ? grant.external : undefined;
    this.#report({ kind: "granted", grant, changed });
  }

  refused(result: number, lifetime: number, now: number, reason?: string): void {
    this.#answered();
    if (result === RESULT.CANNOT_PROVIDE_EXTERNAL && this.previous) {
      // It may be only our own suggestion that failed, after the external address changed.
      this.previous = undefined;
      return this.startOver(now);
    }
    const blamesOption = result === RESULT.MALFORMED_OPTION || result === RESULT.UNSUPP_OPTION;
    // Without its port set, a request for all protocols would open the whole host.
    if (blamesOption && this.spec.portSet && this.spec.protocol !== ALL_PROTOCOLS) {
      // A server without PORT_SET should map one port (RFC 7753 section 4), but miniupnpd trips on its padding.
      this.spec = { ...this.spec, portSet: undefined };
      return this.startOver(now);
    }
    this.#lose();
    this.sendAt = now + Math.max(LEAST_RENEWAL_GAP, Math.min(lifetime, LONGEST_ERROR_SECONDS) * 1000);
    this.#report({ kind: "refused", result, lifetime, ...reason && { reason } });
  }

  deleted(): void {
    this.#report({ kind: "deleted" });
  }

  /** Ends the grant, if it has run out. The requests go on. */
  expireBy(now: number): void {
    if (now >= this.#expiresAt) this.revoked(now);
  }

  revoked(now: number): void {
    if (!this.grant) return;
    this.#lose();
    this.recover(now);
    this.#report({ kind: "expired" });
  }

  /** The server may have lost the mapping. The gap bounds the traffic that a wild epoch can cause. */
  recover(time: number): void {
    this.startOver(Math.min(this.sendAt, Math.max(time, this.#sentAt + LEAST_RENEWAL_GAP)));
  }

  startOver(time: number): void {
    this.#isRenewing = false;
    this.#wait = 0;
    this.sendAt = time;
  }

  #answered(): void {
    this.unanswered = 0;
    this.#wait = 0;
  }

  #lose(): void {
    this.grant = undefined;
    this.#expiresAt = Infinity;
    this.#isRenewing = false;
  }
}
