// The entry point of a packet worker. Between orders it returns to its event loop to take the next.
import { parentPort, workerData } from "node:worker_threads";
import { collectGarbage } from "../../os/runtime.ts";
import type { Order, Station } from "./messages.ts";
import { PacketLoop } from "./packet_loop.ts";

const port = parentPort;
if (port === null) throw new Error("this module runs only as a worker");
const loop = new PacketLoop(workerData as Station, (report) => port.postMessage(report));
port.on("message", (order: Order) => {
  // The loop allocates nothing, so nothing else would ever free the tables of earlier orders.
  if (order.generation > 0) collectGarbage();
  loop.run(order);
});
