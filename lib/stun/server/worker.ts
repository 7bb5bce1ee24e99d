// The entry point of the thread that serves a wildcard socket.
import { parentPort, workerData } from "node:worker_threads";
import { WildcardReader } from "../../os/wildcard_udp.ts";
import { counterIn } from "./counters.ts";
import { Responder } from "./responder.ts";
import type { Order, Station } from "./wildcard.ts";

const { socket, counters, generation }: Station = workerData;
const reader = new WildcardReader(socket);
const count = counterIn(counters);

function answerOne(responder: Responder): void {
  const arrival = reader.receive();
  if (arrival === undefined) return reader.wait();
  if (arrival.to === undefined) return count("dropBadAddress");
  const local = { address: arrival.to, port: socket.local.port };
  const reply = responder.respond(
    arrival.bytes,
    { protocol: "udp", client: arrival.from, local },
    Date.now(),
  );
  if (reply && !reader.reply(reply.bytes, reply.to)) count("sendFailures");
}

parentPort?.on("message", (order: Order) => {
  if (order.config === undefined) return parentPort?.postMessage("started");
  const responder = new Responder(order.config, count);
  while (Atomics.load(generation, 0) === order.generation) answerOne(responder);
});
