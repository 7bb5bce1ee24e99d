import { messageOf, NatkitError } from "../../base/errors.ts";
import { sameEndpoint } from "../../ip/endpoint.ts";
import { closeOrphan, type OrphanedSocket, takeOrphanedSockets } from "../../os/orphaned_sockets.ts";
import { createWakeup } from "../../os/wakeup.ts";
import { log } from "../../service/log.ts";
import { Count, TURN_COUNTERS } from "../server/counters.ts";
import type { Directory } from "../server/environment.ts";
import type { ListedAllocation } from "../server/listing.ts";
import type { ShardSettings } from "./shard.ts";
import { WorkerThread } from "./worker_thread.ts";

const MOST_DEATHS = 5;
const DEATHS_WITHIN_MS = 60_000;

/** What a worker needs of the server. */
export interface WorkerHost {
  readonly nonceSecret: Uint8Array;
  readonly directory: Directory;
  /** Frees the ports and quotas of a thread that has died. */
  reclaim(thread: number): void;
  fail(error: Error): void;
}

/** A UDP worker, which is replaced if it dies. Its allocations die with it, and no other thread's do. */
export class UdpWorker {
  readonly counts: Float64Array = TURN_COUNTERS.allocate();
  readonly serving: Promise<unknown>;
  readonly #number: number;
  readonly #host: WorkerHost;
  readonly #wakeup = createWakeup();
  #settings: ShardSettings;
  #thread: WorkerThread;
  #deaths: number[] = [];
  #isStopping = false;

  constructor(number: number, settings: ShardSettings, host: WorkerHost) {
    this.#number = number;
    this.#settings = settings;
    this.#host = host;
    this.#thread = this.#start(undefined, []);
    this.serving = this.#thread.serving;
  }

  configure(settings: ShardSettings): void {
    this.#settings = settings;
    this.#thread.post({ kind: "configure", settings });
  }

  listAllocations(afterId: number): Promise<ListedAllocation[]> {
    return this.#thread.listAllocations(afterId);
  }

  async stop(): Promise<void> {
    this.#isStopping = true;
    this.#thread.post({ kind: "stop" });
    await this.#thread.ended;
  }

  #start(lastId: number | undefined, inherited: readonly OrphanedSocket[]): WorkerThread {
    const { nonceSecret, directory, fail } = this.#host;
    const thread = new WorkerThread({
      nonceSecret,
      lastId,
      inherited,
      thread: this.#number,
      settings: this.#settings,
      counts: this.counts,
      wakeup: this.#wakeup,
    }, directory);
    thread.serving.then(async (epoll) => this.#replace(epoll, await thread.ended)).catch((cause) => {
      const problem = `UDP worker ${this.#number} cannot be kept running: ${messageOf(cause)}`;
      fail(
        new NatkitError("failed", problem, "Start natkit again, and report this with its log.", { cause }),
      );
    });
    return thread;
  }

  #replace(epoll: number, reason: Error): void {
    const { counts } = this;
    const lost = counts[Count.allocationsCreated] - counts[Count.allocationsDeleted];
    counts[Count.allocationsDeleted] += lost;
    counts[Count.allocationsLost] += lost;
    this.#host.reclaim(this.#number);
    if (this.#isStopping) return;

    log.error`UDP worker ${this.#number} died with ${lost} allocations: ${reason.stack ?? reason.message}`;
    const now = performance.now();
    this.#deaths = [...this.#deaths.filter((time) => time > now - DEATHS_WITHIN_MS), now];
    if (this.#deaths.length === MOST_DEATHS) throw new Error(`it died ${MOST_DEATHS} times in a minute`);

    // Its listeners stay open until the new thread has its own, or the kernel would deal all clients anew.
    const listeners: OrphanedSocket[] = [];
    for (const socket of takeOrphanedSockets(epoll)) {
      if (this.#settings.listeners.some((local) => sameEndpoint(local, socket.local))) listeners.push(socket);
      else closeOrphan(socket);
    }
    this.#thread = this.#start(this.#thread.lastId, listeners);
    this.#thread.serving.then(() => log.info`UDP worker ${this.#number} serves again`, () => {});
    counts[Count.workerRestarts]++;
  }
}
