// The life of a delegated prefix (RFC 8415 section 18.2).
import { type DhcpOption, Fault } from "../options.ts";
import { option, optionIfValid } from "../wire/codec.ts";
import { type V6Message, V6Type } from "../wire/v6_message.ts";
import {
  type IaPrefix,
  OPTION_REQUEST,
  PREFERENCE,
  SERVER_ID,
  SOL_MAX_RT,
  StatusCode,
} from "../wire/v6_options.ts";
import type { Context } from "./context.ts";
import type { Verdict } from "./counters.ts";
import { Exchange, type ServerTimings, statusOf, type Timing, WANTED_OPTIONS } from "./exchange.ts";
import { applyGrant, askFor, type Grant, type PrefixLease, readGrant } from "./prefix_lease.ts";

/** Each state but soliciting that has a question open, with its message and the timing of section 7.6. */
const QUESTIONS = {
  requesting: [V6Type.request, { initial: 1000, longest: 30_000, attempts: 10 }],
  renewing: [V6Type.renew, { initial: 10_000, longest: 600_000 }],
  rebinding: [V6Type.rebind, { initial: 10_000, longest: 600_000 }],
  // Section 18.2.12: on what may be another link, a Rebind with the timing of a Confirm.
  confirming: [V6Type.rebind, { delay: 1000, initial: 1000, longest: 4000, duration: 10_000 }],
  releasing: [V6Type.release, { initial: 1000, longest: Infinity, attempts: 4 }],
} as const satisfies Record<string, readonly [number, Timing]>;

export type DelegationState = "soliciting" | keyof typeof QUESTIONS | "bound" | "released";

const TOP_PREFERENCE = 255;
/** Section 14.1: a server that advertises a prefix and then refuses it is asked less and less often. */
const LONGEST_PAUSE_MS = 60_000;

interface Candidate {
  readonly server: Uint8Array;
  readonly prefixes: readonly Pick<IaPrefix, "prefix">[];
}

export class Delegation {
  state: DelegationState = "soliciting";
  lease: PrefixLease | undefined;
  /** Whether the last word of a server was that it has no prefix. */
  isRefused = false;
  readonly #context: Context;
  readonly #timings: ServerTimings;
  #exchange: Exchange | undefined;
  /** Whom the open question is for, and what it is about. */
  #subject: Candidate | undefined;
  #preference = -1;
  #pause = 0;

  constructor(context: Context, timings: ServerTimings, now: number) {
    this.#timings = timings;
    this.#context = context;
    this.#enter("soliciting", now);
  }

  /** Asks again now, as after a change of link. */
  refresh(now: number): void {
    this.#enter(this.lease ? "confirming" : "soliciting", now, this.lease);
  }

  /** Section 18.2.7: the prefixes are out of use from the first Release on. */
  release(now: number): void {
    this.#enter(this.lease ? "releasing" : "released", now, this.lease);
    this.lease = undefined;
  }

  poll(now: number): V6Message | undefined {
    this.#expire(now);
    const { lease } = this;
    if (this.#exchange?.hasFailed(now)) {
      this.#enter(this.state === "releasing" ? "released" : lease ? "bound" : "soliciting", now);
    }
    const { state } = this;
    if (state === "soliciting" && this.#subject && this.#exchange?.isDue(now)) {
      this.#enter("requesting", now, this.#subject);
    } else if (lease && (state === "bound" || state === "renewing") && now >= lease.rebindAt) {
      this.#enter("rebinding", now, lease);
    } else if (lease && state === "bound" && now >= lease.renewAt) this.#enter("renewing", now, lease);
    return this.#exchange?.poll(now, () => this.#options());
  }

  receive(message: V6Message, now: number): Verdict {
    const exchange = this.#exchange;
    const isSoliciting = this.state === "soliciting";
    if (!exchange || message.type !== (isSoliciting ? V6Type.advertise : V6Type.reply)) return "dhcpUnasked";
    const server = exchange.serverOf(message);
    if (typeof server === "string") return server;
    if (this.state === "releasing") {
      this.#enter("released", now);
      return "dhcpAccepted";
    }
    this.#timings.heed(message);
    const { options } = message;
    const grant = readGrant(this.#context, options);
    if (grant instanceof Fault) return "dhcpMalformed";
    if (!isSoliciting) return this.#hearReply(server, options, grant, now);

    // Section 18.2.9.
    const prefixes = grant.prefixes.filter(({ validLifetime }) => validLifetime > 0);
    const preference = optionIfValid(options, PREFERENCE) ?? 0;
    if (prefixes.length > 0 && preference > this.#preference) {
      [this.#subject, this.#preference] = [{ server, prefixes }, preference];
    }
    this.isRefused = this.#subject === undefined;
    if (prefixes.length === 0) return "dhcpRefusals";
    if (preference === TOP_PREFERENCE || exchange.sent > 1) this.#enter("requesting", now, this.#subject);
    return "dhcpAccepted";
  }

  /** Section 18.2.10. After most refusals the question stays open, and is repeated on its own timer. */
  #hearReply(server: Uint8Array, options: readonly DhcpOption[], grant: Grant, now: number): Verdict {
    const status = statusOf(options);
    if (status === StatusCode.unspecFail || status === StatusCode.useMulticast) return "dhcpRefusals";
    const isRequest = this.state === "requesting";
    if (!isRequest && this.lease && grant.status === StatusCode.noBinding) {
      this.#enter("requesting", now, { server, prefixes: this.lease.prefixes });
      return "dhcpRefusals";
    }
    if (!isRequest && grant.prefixes.length === 0) return "dhcpRefusals";
    // A Request starts afresh: the server has no record of what was held before it.
    const held = isRequest ? [] : this.lease?.prefixes ?? [];
    const lease = applyGrant(this.#context, held, grant, { server, options }, now);
    this.isRefused = lease === undefined;
    if (lease === undefined) {
      this.#startOver(now + this.#pause);
      this.#pause = Math.min(this.#pause * 2 + 1000, LONGEST_PAUSE_MS);
      return "dhcpRefusals";
    }
    [this.lease, this.#pause] = [lease, 0];
    this.#enter("bound", now);
    return "dhcpAccepted";
  }

  #expire(now: number): void {
    if (!this.lease?.prefixes.some(({ validUntil }) => validUntil <= now)) return;
    const prefixes = this.lease.prefixes.filter(({ validUntil }) => validUntil > now);
    if (prefixes.length > 0) this.lease = { ...this.lease, prefixes };
    else this.#startOver(now);
  }

  #startOver(start: number): void {
    if (this.lease) this.#context.tally("dhcpLeasesLost");
    this.lease = undefined;
    this.#enter("soliciting", start);
  }

  #enter(state: DelegationState, start: number, subject?: Candidate): void {
    [this.state, this.#subject, this.#preference, this.#exchange] = [state, subject, -1, undefined];
    if (state === "bound" || state === "released") return;
    const [type, timing] = state === "soliciting"
      ? [V6Type.solicit, this.#timings.solicit]
      : QUESTIONS[state];
    this.#exchange = new Exchange(this.#context, type, timing, start);
  }

  #options(): DhcpOption[] {
    const type = this.#exchange?.type;
    const subject = this.#subject;
    return [
      ...subject && type !== V6Type.rebind ? [option(SERVER_ID, subject.server)] : [],
      ...type === V6Type.release ? [] : [option(OPTION_REQUEST, [...WANTED_OPTIONS, SOL_MAX_RT.code])],
      // Section 18.2.4: a prefix that has run out since the first transmission is left out.
      askFor(this.#context.iaid, (this.lease ?? subject)?.prefixes ?? []),
    ];
  }
}
