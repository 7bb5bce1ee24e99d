// Opens the same flows as its twin on a shared table, and posts the port that each one got.
import { parentPort, workerData } from "node:worker_threads";
import { ipv6, udp, word } from "../support/packets.ts";
import { embedded, HOST, Nat, SERVER } from "./fixture.ts";

const { config, flows, arrived } = workerData;
const nat = new Nat({}, config);
const packets = Array.from(
  { length: flows },
  (_, fromPort) => ipv6({ from: HOST, fromPort, to: embedded(SERVER) }, udp()),
);
Atomics.add(arrived, 0, 1);
const deadline = performance.now() + 30_000;
while (Atomics.load(arrived, 0) < 2 && performance.now() < deadline);
parentPort.postMessage(packets.map((packet) => word(nat.send(packet).packets[0], 20)));
