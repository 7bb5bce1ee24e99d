import { Worker } from "node:worker_threads";
import { sharedWords } from "../../base/shared_memory.ts";
import { moduleUrl } from "../../os/runtime.ts";
import { createWakeup, wake } from "../../os/wakeup.ts";
import { log } from "../../service/log.ts";
import { TURN_COUNTERS } from "../server/counters.ts";
import type { Directory } from "../server/environment.ts";
import type { ListedAllocation } from "../server/listing.ts";
import type { Order, Report, Station } from "./messages.ts";
import type { ShardSettings } from "./shard.ts";

/**
 * The main thread's handle on a UDP worker. One that dies takes its allocations with it, and leaves their
 * sockets and quotas held, so it is not restarted: the server fails, for its supervisor to start afresh.
 */
export class UdpWorker {
  readonly counts: Float64Array = TURN_COUNTERS.allocate();
  readonly serving: Promise<void>;
  readonly #thread: Worker;
  readonly #wakeup = createWakeup();
  readonly #posted = sharedWords(1);
  readonly #stopped = Promise.withResolvers<void>();
  /** In the order asked, which is the order answered. */
  readonly #listings: ((allocations: ListedAllocation[]) => void)[] = [];

  constructor(
    thread: number,
    nonceSecret: Uint8Array,
    settings: ShardSettings,
    directory: Directory,
    died: (error: Error) => void,
  ) {
    const station: Station = {
      nonceSecret,
      thread,
      settings,
      counts: this.counts,
      wakeup: this.#wakeup,
      posted: this.#posted,
    };
    const serving = Promise.withResolvers<void>();
    this.serving = serving.promise;
    const answer = (question: number, result: Promise<unknown>): unknown =>
      result.then(
        (value) => this.#post({ kind: "answer", question, value }),
        () => this.#post({ kind: "answer", question, failed: true }),
      );

    this.#thread = new Worker(moduleUrl("lib/turn/driver/worker.ts"), { workerData: station });
    this.#thread.on("message", (report: Report) => {
      if (report.kind === "findKey") answer(report.question, directory.findKey(report.username));
      else if (report.kind === "admit") {
        answer(report.question, directory.admit(report.id, report.account, report.forced));
      } else if (report.kind === "release") directory.release(report.id);
      else if (report.kind === "event") directory.report(report.event);
      else if (report.kind === "listed") this.#listings.shift()?.(report.allocations);
      else if (report.kind === "bug") log.error`internal error, please report it: ${report.text}`;
      else if (report.kind === "serving") serving.resolve();
      else this.#stopped.resolve();
    }).on("error", (error: Error) => {
      serving.reject(error);
      this.#stopped.resolve();
      died(error);
    });
  }

  configure(settings: ShardSettings): void {
    this.#post({ kind: "configure", settings });
  }

  listAllocations(afterId: number): Promise<ListedAllocation[]> {
    this.#post({ kind: "list", afterId });
    return new Promise((resolve) => this.#listings.push(resolve));
  }

  async stop(): Promise<void> {
    this.#post({ kind: "stop" });
    await this.#stopped.promise;
    await this.#thread.terminate();
  }

  #post(order: Order): void {
    Atomics.add(this.#posted, 0, 1);
    this.#thread.postMessage(order);
    wake(this.#wakeup);
  }
}
