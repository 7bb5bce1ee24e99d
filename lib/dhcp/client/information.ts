// Configuration without a lease (RFC 8415 sections 18.2.6 and 21.23).
import type { DhcpOption } from "../options.ts";
import { option, optionIfValid } from "../wire/codec.ts";
import { type V6Message, V6Type } from "../wire/v6_message.ts";
import { INF_MAX_RT, INFORMATION_REFRESH_TIME, OPTION_REQUEST, StatusCode } from "../wire/v6_options.ts";
import type { Context } from "./context.ts";
import type { Verdict } from "./counters.ts";
import { deadlineAfter, Exchange, type ServerTimings, statusOf, WANTED_OPTIONS } from "./exchange.ts";

const [DEFAULT_REFRESH_SECONDS, LEAST_REFRESH_SECONDS] = [86_400, 600];

export interface Answer {
  readonly server: Uint8Array;
  readonly options: readonly DhcpOption[];
}

export class Information {
  /** The last one, which holds until the next comes. */
  answer: Answer | undefined;
  readonly #context: Context;
  readonly #timings: ServerTimings;
  #exchange: Exchange;

  constructor(context: Context, timings: ServerTimings, now: number) {
    this.#timings = timings;
    this.#context = context;
    this.#exchange = this.#ask(now);
  }

  refresh(now: number): void {
    this.#exchange = this.#ask(now);
  }

  poll(now: number): V6Message | undefined {
    const wanted = [...WANTED_OPTIONS, INFORMATION_REFRESH_TIME.code, INF_MAX_RT.code];
    return this.#exchange.poll(now, () => [option(OPTION_REQUEST, wanted)]);
  }

  receive(message: V6Message, now: number): Verdict {
    const server = message.type === V6Type.reply ? this.#exchange.serverOf(message) : "dhcpUnasked";
    if (typeof server === "string") return server;
    const { options } = message;
    this.#timings.heed(message);
    if (statusOf(options) !== StatusCode.success) return "dhcpRefusals";
    this.answer = { server, options };
    const seconds = optionIfValid(options, INFORMATION_REFRESH_TIME) ?? DEFAULT_REFRESH_SECONDS;
    this.refresh(deadlineAfter(now, Math.max(seconds, LEAST_REFRESH_SECONDS)));
    return "dhcpAccepted";
  }

  #ask(start: number): Exchange {
    return new Exchange(
      this.#context,
      V6Type.informationRequest,
      this.#timings.information,
      start,
    );
  }
}
