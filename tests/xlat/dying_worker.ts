// The real packet worker, made to die the first time it is given a second order.
import { parentPort, workerData } from "node:worker_threads";
import { Count } from "../../lib/xlat/counters.ts";
import { PacketLoop } from "../../lib/xlat/userspace/packet_loop.ts";

const loop = new PacketLoop(workerData, (report) => parentPort.postMessage(report));
parentPort.on("message", (order) => {
  if (order.generation > 0 && workerData.counts[Count.workerRestarts] === 0) throw new Error("told to die");
  loop.run(order);
});
