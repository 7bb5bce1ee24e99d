import { Worker } from "node:worker_threads";
import { sharedWords } from "../../base/shared_memory.ts";
import { moduleUrl } from "../../os/runtime.ts";
import { wake } from "../../os/wakeup.ts";
import { log } from "../../service/log.ts";
import type { Directory } from "../server/environment.ts";
import type { ListedAllocation } from "../server/listing.ts";
import type { Order, Report, Station } from "./messages.ts";

/** The main thread's end of the conversation with one worker thread, for as long as that lives. */
export class WorkerThread {
  /** Resolves with the descriptor of its epoll instance, and rejects if it ends first. */
  readonly serving: Promise<number>;
  /** Resolves, with the reason, once the thread runs no more. */
  readonly ended: Promise<Error>;
  /** The highest allocation id that the `Directory` has heard of. */
  lastId: number | undefined;
  readonly #thread: Worker;
  readonly #directory: Directory;
  readonly #wakeup: number;
  readonly #posted = sharedWords(1);
  /** In the order asked, which is the order answered. */
  readonly #listings: ((allocations: ListedAllocation[]) => void)[] = [];
  #hasEnded = false;

  constructor(station: Omit<Station, "posted">, directory: Directory) {
    const [serving, ended] = [Promise.withResolvers<number>(), Promise.withResolvers<Error>()];
    [this.serving, this.ended] = [serving.promise, ended.promise];
    this.lastId = station.lastId;
    this.#directory = directory;
    this.#wakeup = station.wakeup;
    const workerData: Station = { ...station, posted: this.#posted };
    let reason: Error | undefined;
    this.#thread = new Worker(moduleUrl("lib/turn/driver/worker.ts"), { workerData });
    this.#thread.on("message", (report: Report) => {
      if (this.#hasEnded) return;
      if (report.kind === "serving") serving.resolve(report.epoll);
      else this.#receive(report);
    }).on("error", (error: Error) => {
      reason ??= error;
      // Or a thread that has failed could go back to sleep in epoll.
      this.post({ kind: "stop" });
    }).on("exit", (status) => {
      this.#hasEnded = true;
      reason ??= new Error(`it exited with status ${status}`);
      for (const listed of this.#listings.splice(0)) listed([]);
      serving.reject(reason);
      ended.resolve(reason);
    });
  }

  listAllocations(afterId: number): Promise<ListedAllocation[]> {
    this.post({ kind: "list", afterId });
    return new Promise((resolve) => this.#hasEnded ? resolve([]) : this.#listings.push(resolve));
  }

  post(order: Order): void {
    if (this.#hasEnded) return;
    Atomics.add(this.#posted, 0, 1);
    this.#thread.postMessage(order);
    wake(this.#wakeup);
  }

  #receive(report: Exclude<Report, { kind: "serving" }>): void {
    const directory = this.#directory;
    const id = report.kind === "admit" ? report.id : report.kind === "event" ? report.event.id : undefined;
    if (id !== undefined) this.lastId = Math.max(id, this.lastId ?? 0);

    if (report.kind === "findKey") this.#answer(report.question, directory.findKey(report.username));
    else if (report.kind === "admit") {
      this.#answer(report.question, directory.admit(report.id, report.account, report.forced));
    } else if (report.kind === "release") directory.release(report.id);
    else if (report.kind === "event") directory.report(report.event);
    else if (report.kind === "listed") this.#listings.shift()?.(report.allocations);
    else if (report.kind === "bug") log.error`internal error, please report it: ${report.text}`;
    else void this.#thread.terminate();
  }

  #answer(question: number, result: Promise<unknown>): void {
    result.then(
      (value) => this.post({ kind: "answer", question, value }),
      () => this.post({ kind: "answer", question, failed: true }),
    );
  }
}
