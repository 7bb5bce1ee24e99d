import { Worker } from "node:worker_threads";
import { messageOf } from "../base/errors.ts";

const SHORTEST_DELAY_MS = 10;
const LONGEST_DELAY_MS = 2000;

export interface WorkerEvents<Report> {
  report(report: Report): void;
  /** The thread has ended unasked, and another will take its place. */
  died(reason: string): void;
}

/** A worker thread that is started again when it dies, and given the last order it had. */
export class SupervisedWorker<Order, Report> {
  readonly #url: URL;
  readonly #workerData: unknown;
  readonly #events: WorkerEvents<Report>;
  #thread: Worker | undefined;
  #order: Order;
  #delayMs = SHORTEST_DELAY_MS;
  #restart: ReturnType<typeof setTimeout> | undefined;

  constructor(url: URL, workerData: unknown, order: Order, events: WorkerEvents<Report>) {
    this.#url = url;
    this.#workerData = workerData;
    this.#order = order;
    this.#events = events;
    this.#start();
  }

  post(order: Order): void {
    this.#order = order;
    this.#thread?.postMessage(order);
  }

  /** Resolves when the thread has ended. A thread blocked in a system call must be woken by the caller. */
  async stop(): Promise<void> {
    const thread = this.#thread;
    this.#thread = undefined;
    clearTimeout(this.#restart);
    await thread?.terminate();
  }

  #start(): void {
    const thread = this.#thread = new Worker(this.#url, { workerData: this.#workerData });
    const started = performance.now();
    const replace = (reason: string): void => {
      if (this.#thread !== thread) return;
      this.#thread = undefined;
      void thread.terminate();
      // A worker that keeps dying young waits longer each time, so that it cannot take a whole core.
      const diedYoung = performance.now() - started < LONGEST_DELAY_MS;
      this.#delayMs = diedYoung ? Math.min(LONGEST_DELAY_MS, this.#delayMs * 2) : SHORTEST_DELAY_MS;
      this.#restart = setTimeout(() => this.#start(), this.#delayMs);
      this.#events.died(reason);
    };
    thread.on("message", (report: Report) => this.#events.report(report));
    thread.on("error", (error) => replace(messageOf(error)));
    thread.on("exit", (status) => replace(`it exited with status ${status}`));
    thread.postMessage(this.#order);
  }
}
