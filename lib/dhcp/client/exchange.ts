// One DHCPv6 question, repeated until it is answered (RFC 8415 section 15).
import { sameBytes } from "../../base/bytes.ts";
import { type DhcpOption, Fault } from "../options.ts";
import { CONTAINER_CODES } from "../s46_container.ts";
import { INFINITE_SECONDS, option, optionIfValid, readOption } from "../wire/codec.ts";
import type { V6Message } from "../wire/v6_message.ts";
import * as v6 from "../wire/v6_options.ts";
import type { Context } from "./context.ts";
import type { Verdict } from "./counters.ts";

/** Section 7.6, in milliseconds. */
export interface Timing {
  /** The first transmission waits for a random part of this. */
  readonly delay?: number;
  readonly initial: number;
  readonly longest: number;
  readonly attempts?: number;
  readonly duration?: number;
  /** A Solicit's first timeout is never under `initial`, because it is the time for collecting answers. */
  readonly collects?: boolean;
}

/** What every question but a Release asks for. */
export const WANTED_OPTIONS: readonly number[] = [
  v6.DNS_SERVERS.code,
  v6.DHCP4O6_SERVERS.code,
  ...Object.values(CONTAINER_CODES),
  v6.S46_PRIORITY.code,
];

export function deadlineAfter(now: number, seconds: number): number {
  return seconds === INFINITE_SECONDS ? Infinity : now + seconds * 1000;
}

/** The two timings whose longest timeout any Advertise or Reply may set (sections 18.2.9 and 18.2.10). */
export class ServerTimings {
  readonly solicit = { delay: 1000, initial: 1000, longest: 3_600_000, collects: true };
  readonly information = { delay: 1000, initial: 1000, longest: 3_600_000 };

  heed({ options }: V6Message): void {
    for (
      const [timing, codec] of [[this.solicit, v6.SOL_MAX_RT], [this.information, v6.INF_MAX_RT]] as const
    ) {
      const seconds = optionIfValid(options, codec) ?? 0;
      // Sections 21.24 and 21.25.
      if (seconds >= 60 && seconds <= 86_400) timing.longest = seconds * 1000;
    }
  }
}

export class Exchange {
  readonly type: number;
  sent = 0;
  readonly #context: Context;
  readonly #timing: Timing;
  readonly #transactionId: number;
  #dueAt: number;
  #firstSentAt = Infinity;
  #timeout = 0;

  constructor(context: Context, type: number, timing: Timing, start: number) {
    this.#context = context;
    this.type = type;
    this.#timing = timing;
    this.#transactionId = Math.floor(context.random() * 2 ** 24);
    this.#dueAt = start + (timing.delay ?? 0) * context.random();
  }

  isDue(now: number): boolean {
    return now >= this.#dueAt;
  }

  hasFailed(now: number): boolean {
    const { attempts = Infinity, duration = Infinity } = this.#timing;
    return (this.sent >= attempts && this.isDue(now)) || now >= this.#firstSentAt + duration;
  }

  /** The message, if it is due. */
  poll(now: number, options: () => DhcpOption[]): V6Message | undefined {
    if (!this.isDue(now)) return undefined;
    if (this.sent === 0) this.#firstSentAt = now;
    this.#timeout = this.#nextTimeout();
    this.#dueAt = now + this.#timeout;
    this.sent++;
    const elapsed = Math.min(0xffff, Math.floor((now - this.#firstSentAt) / 10));
    return {
      type: this.type,
      transactionId: this.#transactionId,
      options: [option(v6.CLIENT_ID, this.#context.duid), option(v6.ELAPSED_TIME, elapsed), ...options()],
    };
  }

  /** The DUID of the server, if the message answers this question (sections 16.3 and 16.10). */
  serverOf({ transactionId, options }: V6Message): Uint8Array | Verdict {
    if (this.sent === 0 || transactionId !== this.#transactionId) return "dhcpUnasked";
    const [client, server] = [v6.CLIENT_ID, v6.SERVER_ID].map((codec) => readOption(options, codec));
    if (!client || !server || client instanceof Fault || server instanceof Fault) return "dhcpMalformed";
    return sameBytes(client, this.#context.duid) ? server : "dhcpUnasked";
  }

  #nextTimeout(): number {
    const { initial, longest, collects } = this.#timing;
    const draw = this.#context.random();
    const jitter = draw * 0.2 - 0.1;
    if (this.sent === 0) return initial * (1 + (collects ? 0.1 * (1 - draw) : jitter));
    const doubled = this.#timeout * (2 + jitter);
    return doubled > longest ? longest * (1 + jitter) : doubled;
  }
}

/** Section 21.13: no status option means success. */
export function statusOf(options: readonly DhcpOption[]): number {
  return optionIfValid(options, v6.STATUS)?.code ?? v6.StatusCode.success;
}
