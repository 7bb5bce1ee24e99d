import { randomBytes } from "node:crypto";
import { invalidInput } from "../../base/errors.ts";
import { type Endpoint, formatAddress, formatEndpoint } from "../../ip/endpoint.ts";
import type { UdpNetwork } from "../../ip/udp.ts";
import { watchReadable } from "../../os/readiness.ts";
import { BatchedUdp } from "../../os/udp_batched.ts";
import { portableUdp } from "../../os/udp_portable.ts";
import type { Service } from "../../service/lifecycle.ts";
import { log } from "../../service/log.ts";
import { RateLimit } from "../../service/rate_limit.ts";
import { UndoList } from "../../service/undo_list.ts";
import { cannotListen } from "../../stun/server/cannot_listen.ts";
import { Count, TURN_COUNTERS } from "../server/counters.ts";
import { RelayPorts } from "../server/relay_ports.ts";
import { hostAddresses } from "./addresses.ts";
import { Hub } from "./hub.ts";
import { sharedClock } from "./messages.ts";
import { Places } from "./places.ts";
import { comparableText, type TurnPlan } from "./plan.ts";
import { Shard, type ShardSettings, SWEEP_INTERVAL_MS } from "./shard.ts";
import { listenForStreams } from "./stream_listener.ts";
import { turnTables } from "./tables.ts";
import { TCP_PEERS } from "./tcp_peers.ts";
import { UdpWorker, type WorkerHost } from "./udp_worker.ts";

/** How often the host's addresses, which a wildcard stands for and peers may not have, are read again. */
const ADDRESS_CHECK_MS = 2000;

export interface TurnService extends Service<TurnPlan> {
  /** Refuses new allocations, and stops when the last one ends. */
  drain(): void;
}

/** Starts the UDP workers, and on the main thread the TCP and TLS listeners. */
export function startTurnServer(plan: TurnPlan): Promise<TurnService> {
  return UndoList.building((undo) => assemble(plan, undo));
}

async function assemble(first: TurnPlan, undo: UndoList): Promise<TurnService> {
  const counts = TURN_COUNTERS.allocate();
  const end = Promise.withResolvers<Error | undefined>();
  const workers: UdpWorker[] = [];
  let [isDraining, addresses] = [false, hostAddresses()];
  const places = await Places.find(first, addresses);
  const hasUdp = first.plainUdp || first.dtls !== undefined;
  const isBatched = first.datapath === "batched";
  const settings = (servesUdp: boolean): ShardSettings => {
    const { idleTimeoutMs, plainUdp, dtls } = hub.plan;
    const config = hub.config();
    return {
      idleTimeoutMs,
      plainUdp,
      dtls,
      listeners: hasUdp && servesUdp ? places.listeners : [],
      relays: places.relays,
      config: { ...config, isDraining, peers: { ...config.peers, hostAddresses: addresses } },
    };
  };
  // Until the threads are there, they will start with the latest settings.
  let configure = (): void => {};
  const hub = new Hub(first, counts, () => configure());
  undo.add(() => hub.close());
  await hub.connect();

  const nonceSecret = new Uint8Array(randomBytes(32));
  const bugLimit = new RateLimit(1);
  const hasStreams = first.streams.plain || first.streams.tls !== undefined;
  const sendFailed = (datagrams = 1): void => void (counts[Count.dropSendFailed] += datagrams);
  const shard = new Shard({
    thread: 0,
    udp: isBatched && hasStreams
      ? batchedOnEventLoop(sendFailed, undo, end.resolve)
      : portableUdp(sendFailed),
    tcp: TCP_PEERS,
    ports: new RelayPorts(places.relays),
    directory: hub,
    nonceSecret,
    counts,
    now: sharedClock,
    wallClock: Date.now,
    bug(error) {
      counts[Count.internalErrors]++;
      if (bugLimit.allows(sharedClock())) {
        log.error`internal error, please report it: ${error instanceof Error ? error.stack : error}`;
      }
    },
  }, settings(!isBatched));
  undo.add(() => shard.close());

  const streamListeners = new Set<Endpoint>();
  const serveStreams = async (local: Endpoint): Promise<void> => {
    if (!hasStreams || streamListeners.has(local)) return;
    undo.add(await listenForStreams(shard, local, () => hub.plan.streams));
    streamListeners.add(local);
  };
  for (const local of places.listeners) {
    await serveStreams(local).catch((cause) => cannotListen(local, "TCP", cause));
  }
  for (const local of settings(!isBatched).listeners) await shard.listen(local);
  undo.add(() => Promise.all(workers.map((worker) => worker.stop())));
  const workerHost: WorkerHost = {
    nonceSecret,
    directory: hub,
    reclaim(thread) {
      hub.abandon(thread);
      shard.server.reclaimPorts(thread);
    },
    fail: end.resolve,
  };
  while (isBatched && hasUdp && workers.length < first.workers) {
    workers.push(new UdpWorker(workers.length + 1, settings(true), workerHost));
  }
  configure = () => {
    shard.configure(settings(!isBatched));
    for (const worker of workers) worker.configure(settings(true));
  };
  configure();
  await Promise.all(workers.map((worker) => worker.serving));

  const counters = (): Record<string, number> =>
    TURN_COUNTERS.read([counts, ...workers.map((worker) => worker.counts)]);
  const allocations = (): number => counters().allocationsCreated - counters().allocationsDeleted;
  const listening = (): string[] => places.present.map(formatEndpoint);
  const skipped = (): void => void counts[Count.addressesSkipped]++;
  const followAddresses = async (): Promise<void> => {
    const state = (): string => comparableText([addresses, places.present, places.relays.homes]);
    const [before, listeningBefore] = [state(), listening().join(" ")];
    await places.follow(addresses = hostAddresses(), skipped);
    if (state() !== before) configure();
    if (listening().join(" ") !== listeningBefore) log.info`now listening on ${listening().join(" ")}`;
    for (const local of places.present) await serveStreams(local).catch(skipped);
  };
  let following: Promise<unknown> | undefined;
  const timers = [
    setInterval(() => {
      shard.sweep();
      if (isDraining && allocations() === 0) end.resolve(undefined);
    }, SWEEP_INTERVAL_MS),
    // Listing the addresses needs a descriptor, and there may be none to spare. The next check will do.
    setInterval(
      () => following ??= followAddresses().catch(() => {}).then(() => following = undefined),
      ADDRESS_CHECK_MS,
    ),
  ];
  undo.add(async () => {
    timers.forEach(clearInterval);
    await following;
  });

  const transports = (): string[] => {
    const { plainUdp, dtls, streams, config } = hub.plan;
    return Object.entries({
      udp: plainUdp,
      tcp: streams.plain,
      tls: streams.tls,
      dtls,
      "ms-turn": config.msTurn,
    }).filter(([, on]) => on).map(([name]) => name);
  };
  const { realm } = first.config.users;
  return {
    kind: "turn-server",
    name: String(first.ports[0]),
    counterDescriptions: TURN_COUNTERS.descriptions,
    failure: end.promise,
    counters,
    tables: () => turnTables([shard.server, ...workers]),
    summary: () => `TURN for realm ${realm} on ${listening().join(" ")} (${transports().join(", ")})`,
    details: () => ({
      realm,
      listening: listening(),
      transports: transports(),
      relayAddresses: places.relays.homes.flatMap(({ external, isGone }) =>
        isGone ? [] : formatAddress(external)
      ),
      datapath: first.datapath,
      workers: workers.length,
      redis: hub.redisState,
      draining: isDraining,
      allocations: allocations(),
    }),
    reload(next) {
      const changed = Object.keys(first.fixedSettings).find((name) =>
        next.fixedSettings[name] !== first.fixedSettings[name]
      );
      if (changed) {
        throw invalidInput(
          `${changed} cannot change while running`,
          "Drain with SIGUSR1, and start natkit again.",
        );
      }
      hub.plan = next;
      configure();
    },
    drain() {
      isDraining = true;
      configure();
      log.info`draining: ${allocations()} allocations to go`;
    },
    stop: () => undo.run(),
  };
}

/** The batched sockets for the main thread, whose TCP clients get DF and ICMP errors through them. */
function batchedOnEventLoop(
  sendFailed: (datagrams: number) => void,
  undo: UndoList,
  fail: (error: Error) => void,
): UdpNetwork {
  const udp: BatchedUdp = new BatchedUdp(sendFailed, () => queueMicrotask(() => udp.flush()));
  undo.add(watchReadable(udp.epoll, () => udp.pump(udp.wait(0)), fail));
  return udp;
}
