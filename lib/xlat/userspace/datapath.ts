import { NatkitError } from "../../base/errors.ts";
import { sharedWords } from "../../base/shared_memory.ts";
import { nap } from "../../os/clock.ts";
import { libc } from "../../os/libc.ts";
import { moduleUrl } from "../../os/runtime.ts";
import type { TunDevice } from "../../os/tun.ts";
import { createWakeup, wake } from "../../os/wakeup.ts";
import { log } from "../../service/log.ts";
import { SupervisedWorker } from "../../service/supervised_worker.ts";
import type { TranslatorConfig } from "../config.ts";
import { Count, type Outcome, XLAT_COUNTERS } from "../counters.ts";
import type { Explanation } from "../explain.ts";
import { allocateSamples } from "../listing/talkers.ts";
import { allocateSharedState } from "../shared_state.ts";
import {
  GENERATION,
  IN_LOOP,
  type Order,
  type Report,
  type Station,
  UNREAD_REPORTS,
  type Watch,
} from "./messages.ts";

export interface DatapathSettings {
  readonly config: TranslatorConfig;
  /** Takes a description of every packet. Without it, none is made. */
  readonly explain: ((explanation: Explanation) => void) | undefined;
  /** By default, the drops that RFC 7915 asks to have logged. */
  readonly notices?: Notices;
}

export interface Notices extends Watch {
  /** `flow` names the packet's protocol, addresses and ports. */
  report(outcome: Outcome, flow: string): void;
}

/** RFC 7915 sections 4.5 and 5.1.1. */
const NOTABLE_DROPS: Notices = {
  outcomes: [Count.dropUdpZeroChecksum, Count.dropUdpZeroChecksumFragment, Count.dropHeaderAfterFragment],
  perSecond: 5,
  report: (outcome, flow) =>
    log.warn`dropped ${flow}: ${XLAT_COUNTERS.descriptions[XLAT_COUNTERS.names[outcome]]}`,
};

export const LONGEST_RECALL_MS = 2000;
const NAP_MS = 0.2;

/** A worker thread for each queue of a device. */
export class UserspaceDatapath {
  /** Resolves when every worker is in its loop, and rejects if one dies before that. */
  readonly serving: Promise<unknown>;
  /** Resolves if the datapath cannot go on. */
  readonly failure: Promise<Error>;
  /** Each thread's counts. */
  readonly counts: readonly Float64Array[];
  /** Each thread's sample of its packets. */
  readonly samples: readonly ArrayBufferLike[];
  readonly #stations: readonly Station[];
  readonly #workers: readonly SupervisedWorker<Order, Report>[];
  readonly #control = sharedWords(3);
  #settings: DatapathSettings;

  constructor(
    device: TunDevice,
    settings: DatapathSettings,
    workerUrl: URL = moduleUrl("lib/xlat/userspace/worker.ts"),
  ) {
    const shared = allocateSharedState();
    const control = this.#control;
    this.#settings = settings;
    this.#stations = device.queues.map((queue) => ({
      queue,
      wakeup: createWakeup(),
      canMerge: device.offloads.includes("uso"),
      counts: XLAT_COUNTERS.allocate(),
      samples: allocateSamples(),
      shared,
      control,
    }));
    this.counts = this.#stations.map((station) => station.counts);
    this.samples = this.#stations.map((station) => station.samples);

    const failure = Promise.withResolvers<Error>();
    const started = this.#stations.map(() => Promise.withResolvers<void>());
    this.failure = failure.promise;
    this.serving = Promise.all(started.map(({ promise }) => promise));
    this.#workers = this.#stations.map((station, index) =>
      new SupervisedWorker<Order, Report>(workerUrl, station, this.#order(), {
        report: (report) => {
          Atomics.sub(control, UNREAD_REPORTS, 1);
          if (report.kind === "serving") started[index].resolve();
          else if (report.kind === "notice") {
            (this.#settings.notices ?? NOTABLE_DROPS).report(report.outcome, report.flow);
          } else if (report.kind === "explanation") this.#explain(report.explanation, failure.resolve);
          else {failure.resolve(
              new NatkitError("not-found", `the device ${device.name} was deleted`, "Start natkit again."),
            );}
        },
        died: (reason) => {
          started[index].reject(new Error(`a packet worker could not start: ${reason}`));
          station.counts[Count.workerRestarts]++;
          log.error`packet worker ${index + 1} died and is being restarted: ${reason}`;
        },
      })
    );
  }

  /** Each worker changes over between two packets; those that come meanwhile wait in its queue. */
  reconfigure(settings: DatapathSettings): void {
    this.#settings = settings;
    this.#recallWorkers();
    for (const worker of this.#workers) worker.post(this.#order());
  }

  async stop(): Promise<void> {
    this.#recallWorkers();
    await Promise.all(this.#workers.map((worker) => worker.stop()));
    for (const { wakeup } of this.#stations) libc().close(wakeup);
  }

  #explain(explanation: Explanation, fail: (error: Error) => void): void {
    try {
      this.#settings.explain?.(explanation);
    } catch (error) {
      fail(error as Error);
    }
  }

  #order(): Order {
    const { config, explain, notices: { outcomes, perSecond } = NOTABLE_DROPS } = this.#settings;
    return {
      generation: Atomics.load(this.#control, GENERATION),
      config,
      explain: explain !== undefined,
      watch: { outcomes, perSecond },
    };
  }

  /**
   * Returns once they have left their loops. One that was ended in mid-packet would leave a shared table locked, and
   * one that went on past a reload could open a session from the old pool after the table was cleared of those.
   */
  #recallWorkers(): void {
    const control = this.#control;
    Atomics.add(control, GENERATION, 1);
    for (const { wakeup } of this.#stations) wake(wakeup);
    const deadline = performance.now() + LONGEST_RECALL_MS;
    while (Atomics.load(control, IN_LOOP) > 0 && performance.now() < deadline) nap(NAP_MS);
  }
}
