import { methodOf, readUint16 } from "../wire/header.ts";
import type { Message } from "../wire/message.ts";
import type { Clock } from "./clock.ts";
import type { Schedule } from "./schedule.ts";

export interface Transaction<Origin, Result> {
  readonly request: Uint8Array;
  readonly schedule: Schedule;
  send(request: Uint8Array): void;
  /** Ends the transaction with a result, or returns undefined to go on as if nothing had come. */
  receive(message: Message, origin: Origin, rttMs: number | undefined): Result | undefined;
}

interface Pending<Origin> {
  offer(message: Message, origin: Origin): void;
  end(error?: Error): void;
}

const keyOf = (message: Uint8Array): string =>
  String.fromCharCode(methodOf(readUint16(message, 0)), ...message.subarray(4, 20));

/** Requests in progress: it repeats each on its schedule, and matches messages to them by method and ID. */
export class Transactions<Origin = void> {
  readonly #clock: Clock;
  readonly #pending = new Map<string, Pending<Origin>>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Resolves with undefined if time runs out. `rttMs` is unknown once the request has been repeated. */
  run<Result>(
    { request, schedule, send, receive }: Transaction<Origin, Result>,
  ): Promise<Result | undefined> {
    const clock = this.#clock;
    const key = keyOf(request);
    const { promise, resolve, reject } = Promise.withResolvers<Result | undefined>();
    const started = clock.now();
    let sent = 0;
    let cancelTimer = (): void => {};
    const finish = (result?: Result, error?: Error): void => {
      cancelTimer();
      this.#pending.delete(key);
      if (error) reject(error);
      else resolve(result);
    };
    const step = (): void => {
      if (sent === schedule.sendAt.length) return finish();
      // Intervals, not times: after a stall, the remaining requests must not leave in one burst.
      const wait = (schedule.sendAt[sent + 1] ?? schedule.giveUpAt) - schedule.sendAt[sent++];
      cancelTimer = clock.after(wait, step);
      send(request);
    };
    this.#pending.set(key, {
      offer(message, origin) {
        const result = receive(message, origin, sent === 1 ? clock.now() - started : undefined);
        if (result !== undefined) finish(result);
      },
      end: (error) => finish(undefined, error),
    });
    step();
    return promise;
  }

  /** Returns whether the message belongs to a transaction in progress. */
  deliver(message: Message, origin: Origin): boolean {
    const pending = this.#pending.get(keyOf(message.bytes));
    pending?.offer(message, origin);
    return pending !== undefined;
  }

  /** Ends every transaction: with the error, or without one as if time had run out. */
  endAll(error?: Error): void {
    for (const pending of this.#pending.values()) pending.end(error);
  }
}
