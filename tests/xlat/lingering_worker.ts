// A worker that is slow to finish its last batch, which it counts as one packet.
import { parentPort, workerData } from "node:worker_threads";
import { Count } from "../../lib/xlat/counters.ts";
import { GENERATION, IN_LOOP } from "../../lib/xlat/userspace/messages.ts";

const { control, counts } = workerData;
parentPort.on("message", ({ generation }) => {
  if (generation > 0) return;
  Atomics.add(control, IN_LOOP, 1);
  parentPort.postMessage({ kind: "serving" });
  while (Atomics.load(control, GENERATION) === 0) Atomics.wait(control, GENERATION, 0, 1);
  Atomics.wait(control, IN_LOOP, 1, 50);
  counts[Count.packets6to4]++;
  Atomics.sub(control, IN_LOOP, 1);
});
