import { Worker } from "node:worker_threads";
import { sharedWords } from "../base/shared_memory.ts";
import { libc } from "./libc.ts";
import { moduleUrl } from "./runtime.ts";
import { createWakeup, wake } from "./wakeup.ts";

export interface Watch {
  readonly descriptor: number;
  readonly stop: number;
  readonly state: Int32Array;
}

export const [ARMED, WOKEN, STOPPED] = [0, 1, 2];

/** Calls `onReady` from the event loop whenever the descriptor is readable. Returns a function that stops it. */
export function watchReadable(
  descriptor: number,
  onReady: () => void,
  onFailure: (error: Error) => void,
): () => Promise<void> {
  const watch: Watch = { descriptor, stop: createWakeup(), state: sharedWords(1) };
  const thread = new Worker(moduleUrl("lib/os/readiness_worker.ts"), { workerData: watch });
  thread.on("error", onFailure).on("message", () => {
    if (Atomics.load(watch.state, 0) === STOPPED) return;
    onReady();
    Atomics.store(watch.state, 0, ARMED);
    Atomics.notify(watch.state, 0);
  });
  return async () => {
    Atomics.store(watch.state, 0, STOPPED);
    Atomics.notify(watch.state, 0);
    wake(watch.stop);
    await thread.terminate();
    libc().close(watch.stop);
  };
}
