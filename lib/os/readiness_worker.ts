// A thread that sleeps on a descriptor for an event loop that cannot.
import { parentPort, workerData } from "node:worker_threads";
import { addressOf } from "./ffi.ts";
import { libc } from "./libc.ts";
import { ARMED, type Watch, WOKEN } from "./readiness.ts";
import { POLLIN } from "./socket_constants.ts";

const { descriptor, stop, state } = workerData as Watch;
const list = Int32Array.of(descriptor, POLLIN, stop, POLLIN);
const address = addressOf(list);
while (list[3] >> 16 === 0) {
  if (libc().poll(address, 2, -1) <= 0 || Atomics.compareExchange(state, 0, ARMED, WOKEN) !== ARMED) continue;
  parentPort?.postMessage(null);
  Atomics.wait(state, 0, WOKEN);
}
