// A thread that serves UDP and DTLS clients. It blocks in epoll, and visits its event loop only when an order
// or a promise is due.
import { parentPort, workerData } from "node:worker_threads";
import { systemCode } from "../../base/errors.ts";
import { sameEndpoint } from "../../ip/endpoint.ts";
import { closeOrphan } from "../../os/orphaned_sockets.ts";
import { BatchedUdp } from "../../os/udp_batched.ts";
import { clearWakeup } from "../../os/wakeup.ts";
import { RateLimit } from "../../service/rate_limit.ts";
import { Count } from "../server/counters.ts";
import type { Directory } from "../server/environment.ts";
import { RelayPorts } from "../server/relay_ports.ts";
import { type Order, type Question, type Report, sharedClock, type Station } from "./messages.ts";
import { Shard, SWEEP_INTERVAL_MS } from "./shard.ts";

const port = parentPort;
if (port === null) throw new Error("this module runs only as a worker");
const station = workerData as Station;
const { counts, posted, wakeup } = station;
const report = (message: Report): void => port.postMessage(message);

const unanswered = new Map<number, PromiseWithResolvers<unknown>>();
let lastQuestion = 0;

function ask<Answer>(question: Question): Promise<Answer> {
  const answer = Promise.withResolvers<unknown>();
  unanswered.set(++lastQuestion, answer);
  report({ ...question, question: lastQuestion });
  return answer.promise as Promise<Answer>;
}

const directory: Directory = {
  findKey: (username) => ask({ kind: "findKey", username }),
  admit: (id, account, forced) => ask({ kind: "admit", id, account, forced }),
  release: (id) => report({ kind: "release", id }),
  report: (event) => report({ kind: "event", event }),
};

let now = sharedClock();
const bugLimit = new RateLimit(1);
const udp = new BatchedUdp((datagrams) => counts[Count.dropSendFailed] += datagrams);
const shard = new Shard({
  ...station,
  udp,
  tcp: undefined,
  ports: new RelayPorts(station.settings.relays, station.thread),
  directory,
  now: () => now,
  wallClock: Date.now,
  bug(error) {
    counts[Count.internalErrors]++;
    if (bugLimit.allows(now)) {
      report({ kind: "bug", text: error instanceof Error ? `${error.stack}` : String(error) });
    }
  },
}, station.settings);

let ordersSeen = 0;
let isStopped = false;
let nextSweep = 0;

function obey(order: Order): void {
  if (order.kind === "configure") {
    shard.configure(order.settings);
  } else if (order.kind === "answer") {
    unanswered.get(order.question)?.[order.failed ? "reject" : "resolve"](order.value);
    unanswered.delete(order.question);
  } else if (order.kind === "list") {
    report({ kind: "listed", allocations: shard.server.listAllocations(order.afterId) });
  } else {
    isStopped = true;
    shard.close();
    report({ kind: "stopped" });
  }
}

port.on("message", (order: Order) => {
  ordersSeen = (ordersSeen + 1) | 0;
  try {
    obey(order);
  } catch (error) {
    // Deno would swallow it here, and the thread would serve on with half an order carried out.
    isStopped = true;
    setImmediate(() => {
      throw error;
    });
  }
});

function serve(): void {
  if (isStopped) return;
  const hasOrders = (): boolean => Atomics.load(posted, 0) !== ordersSeen;
  const { waiting } = shard.server;
  do {
    const ready = udp.wait(hasOrders() ? 0 : shard.isIdle ? -1 : Math.max(0, Math.ceil(nextSweep - now)));
    now = sharedClock();
    udp.pump(ready);
    if (now < nextSweep) continue;
    nextSweep = now + SWEEP_INTERVAL_MS;
    shard.sweep();
  } while (shard.server.waiting === waiting && !hasOrders());
  setImmediate(serve);
}

udp.watch(wakeup, () => clearWakeup(wakeup));
for (const local of station.settings.listeners) {
  // An address that has gone is tried again when the host's addresses change.
  await shard.listen(local).catch((error) => {
    if (systemCode(error) !== "EADDRNOTAVAIL") throw error;
  });
  // Linux picks among a port's sockets by position, and fills a gap with the newest. So by closing the old
  // socket just after opening ours, we take its clients and the other workers keep theirs.
  for (const old of station.inherited) if (sameEndpoint(old.local, local)) closeOrphan(old);
}
report({ kind: "serving", epoll: udp.epoll });
serve();
