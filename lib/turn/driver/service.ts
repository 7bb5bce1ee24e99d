import { randomBytes } from "node:crypto";
import { invalidInput, systemCode } from "../../base/errors.ts";
import { type Address, type Endpoint, formatAddress, formatEndpoint } from "../../ip/endpoint.ts";
import type { UdpNetwork } from "../../ip/udp.ts";
import { freePort } from "../../os/dgram.ts";
import { watchReadable } from "../../os/readiness.ts";
import { BatchedUdp } from "../../os/udp_batched.ts";
import { portableUdp } from "../../os/udp_portable.ts";
import type { Service } from "../../service/lifecycle.ts";
import { log } from "../../service/log.ts";
import { RateLimit } from "../../service/rate_limit.ts";
import { UndoList } from "../../service/undo_list.ts";
import { cannotListen } from "../../stun/server/cannot_listen.ts";
import { Count, TURN_COUNTERS } from "../server/counters.ts";
import { allocateRelayPorts, RelayPorts } from "../server/relay_ports.ts";
import { hostAddresses } from "./addresses.ts";
import { Hub } from "./hub.ts";
import { type Commons, sharedClock } from "./messages.ts";
import type { TurnPlan } from "./plan.ts";
import { Shard, type ShardSettings, SWEEP_INTERVAL_MS } from "./shard.ts";
import { listenForStreams } from "./stream_listener.ts";
import { turnTables } from "./tables.ts";
import { TCP_PEERS } from "./tcp_peers.ts";
import { UdpWorker } from "./udp_worker.ts";

/** How often the host's addresses, which peers may not have, are read again. */
const ADDRESS_CHECK_MS = 10_000;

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
  const threads: { readonly counts: Float64Array; configure(settings: ShardSettings): void }[] = [];
  let [isDraining, addresses] = [false, hostAddresses()];
  const settings = (): ShardSettings => {
    const { idleTimeoutMs, plainUdp, dtls } = hub.plan;
    const config = hub.config();
    return {
      idleTimeoutMs,
      plainUdp,
      dtls,
      config: { ...config, isDraining, peers: { ...config.peers, hostAddresses: addresses } },
    };
  };
  const configure = (): void => threads.forEach((thread) => thread.configure(settings()));
  const hub = new Hub(first, counts, configure);
  undo.add(() => hub.close());

  const { listeners, homes } = await usableAddresses(first);
  await hub.connect();
  const commons: Commons = {
    ports: allocateRelayPorts(homes, first.minPort, first.maxPort),
    nonceSecret: new Uint8Array(randomBytes(32)),
    listeners: first.plainUdp || first.dtls ? listeners : [],
  };
  const bugLimit = new RateLimit(1);
  const hasStreams = first.streams.plain || first.streams.tls !== undefined;
  const isBatched = first.datapath === "batched";
  const sendFailed = (datagrams = 1): void => void (counts[Count.dropSendFailed] += datagrams);
  const shard = new Shard({
    thread: 0,
    udp: isBatched && hasStreams
      ? batchedOnEventLoop(sendFailed, undo, end.resolve)
      : portableUdp(sendFailed),
    tcp: TCP_PEERS,
    ports: new RelayPorts(commons.ports),
    directory: hub,
    nonceSecret: commons.nonceSecret,
    counts,
    now: sharedClock,
    wallClock: Date.now,
    bug(error) {
      counts[Count.internalErrors]++;
      if (bugLimit.allows(sharedClock())) {
        log.error`internal error, please report it: ${error instanceof Error ? error.stack : error}`;
      }
    },
  }, settings());
  threads.push(shard);
  undo.add(() => shard.close());

  for (const local of hasStreams ? listeners : []) {
    undo.add(
      await listenForStreams(shard, local, () => hub.plan.streams).catch((cause) =>
        cannotListen(local, "TCP", cause)
      ),
    );
  }
  for (const local of isBatched ? [] : commons.listeners) await shard.listen(local);
  const workers = Array.from(
    { length: isBatched && commons.listeners.length > 0 ? first.workers : 0 },
    (_, index) => new UdpWorker(index + 1, commons, settings(), hub, end.resolve),
  );
  threads.push(...workers);
  undo.add(() => Promise.all(workers.map((worker) => worker.stop())));
  await Promise.all(workers.map((worker) => worker.serving));

  const counters = (): Record<string, number> => TURN_COUNTERS.read(threads.map((thread) => thread.counts));
  const allocations = (): number => counters().allocationsCreated - counters().allocationsDeleted;
  const timers = [
    setInterval(() => {
      shard.sweep();
      if (isDraining && allocations() === 0) end.resolve(undefined);
    }, SWEEP_INTERVAL_MS),
    setInterval(() => {
      const before = addresses.join();
      try {
        addresses = hostAddresses();
      } catch {
        // It needs a descriptor, and there may be none to spare. The next check will do.
      }
      if (addresses.join() !== before) configure();
    }, ADDRESS_CHECK_MS),
  ];
  undo.add(() => timers.forEach(clearInterval));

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
    summary: () =>
      `TURN for realm ${realm} on ${listeners.map(formatEndpoint).join(" ")} (${transports().join(", ")})`,
    details: () => ({
      realm,
      listening: listeners.map(formatEndpoint),
      transports: transports(),
      relayAddresses: homes.map(({ external }) => formatAddress(external)),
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

/** Tries each address on a socket of its own, since the workers' would share a port that another server has. */
async function usableAddresses(plan: TurnPlan): Promise<{ listeners: Endpoint[]; homes: TurnPlan["homes"] }> {
  const unusable = new Set<Address>();
  const probe = async (local: Endpoint, isNamed: boolean): Promise<void> => {
    try {
      await freePort(local);
    } catch (cause) {
      if (isNamed || systemCode(cause) !== "EADDRNOTAVAIL") cannotListen(local, "UDP", cause);
      log.warn`passing over ${formatAddress(local.address)}, which is not usable yet`;
      unusable.add(local.address);
    }
  };
  const hasUdp = plan.plainUdp || plan.dtls !== undefined;
  for (const { address, isNamed } of plan.listening) {
    for (const port of hasUdp ? plan.ports : [0]) {
      if (!unusable.has(address)) await probe({ address, port }, isNamed);
    }
  }
  const homes = plan.homes.filter(({ local }) => !unusable.has(local));
  for (const { local } of homes) await probe({ address: local, port: 0 }, true);
  const addresses = plan.listening.map(({ address }) => address).filter((address) => !unusable.has(address));
  return { homes, listeners: addresses.flatMap((address) => plan.ports.map((port) => ({ address, port }))) };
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
