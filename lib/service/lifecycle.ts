import process from "node:process";
import { invalidInput, messageOf, NatkitError } from "../base/errors.ts";
import { keepFollowingParent } from "../os/parent.ts";
import { collectGarbage } from "../os/runtime.ts";
import type { Snapshot, StatusReply } from "./control_protocol.ts";
import { openControlSocket } from "./control_server.ts";
import { CounterSet } from "./counters.ts";
import { openRunDirectory } from "./directories.ts";
import { tableNames, type Tables } from "./listing.ts";
import { log } from "./log.ts";
import { METRICS_COUNTERS, type MetricsPlan, MetricsServer } from "./metrics_server.ts";
import { recentEvents } from "./recent_events.ts";
import { droppedLines } from "./spool.ts";

/** A running service. `Plan` is its validated settings. */
export interface Service<Plan> {
  readonly kind: string;
  /** Tells it from others of its kind. It must be fit for a file name. */
  readonly name: string;
  readonly counterDescriptions: Readonly<Record<string, string>>;
  /** Resolves if the service cannot go on, or without an error if its work is done. */
  readonly failure: Promise<Error | undefined>;
  /** What it is serving, in a line for the log. */
  summary(): string;
  /** Its own keys of the status. */
  details(): Record<string, unknown>;
  counters(): Record<string, number>;
  /** What it can list. */
  tables?(): Tables;
  /** Gives up privileges, once the control socket is open and before it is announced as ready. */
  confine?(): void;
  /** Takes the new plan whole, or throws and keeps the old one. */
  reload(plan: Plan): void;
  /** Stops, and undoes its changes to the host. */
  stop(): Promise<void>;
}

/** For `reload`: throws if one of these settings, which are fixed at the start, differs. */
export function refuseChanges<Settings>(
  running: Settings,
  next: Settings,
  keys: readonly (keyof Settings & string)[],
): void {
  for (const key of keys) {
    if (next[key] === running[key]) continue;
    const name = key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
    throw invalidInput(
      `${name} cannot change from ${running[key]} to ${next[key]} while running`,
      "Restart natkit to change it.",
    );
  }
}

export interface ServiceHooks<Plan> {
  start(): Promise<Service<Plan>>;
  /** Reads the settings again. */
  replan(): Promise<Plan>;
  /** Where to serve metrics, by the settings that were read last. */
  metrics(): MetricsPlan | undefined;
  /** Called with the status once the service is ready, and again when it is about to stop. */
  announce(event: "ready" | "stopped", reply: StatusReply): void;
}

const COMMON_COUNTERS = new CounterSet({
  reloads: "times the settings were read again",
  reloadsRefused: "reloads that failed and left the old settings in force",
  outputLinesDropped: "lines of stdout or stderr lost: the reader was 8 MiB behind or gone, or the disk full",
  controlClientsRefused: "control connections cut off: over 32 at once, over 4 KiB, or over 10 seconds",
});

/** Runs a service until SIGINT or SIGTERM, reloading it on SIGHUP and answering on its control socket. */
export async function serve<Plan>(hooks: ServiceHooks<Plan>): Promise<void> {
  const counts = COMMON_COUNTERS.allocate();
  const stopRequest = Promise.withResolvers<undefined>();
  const ready = Promise.withResolvers<Service<Plan>>();
  const metrics = new MetricsServer(ready.promise.then(() => snapshot));
  let isStopping = false;
  // Before anything is changed, so that an early signal still leads to an orderly stop.
  for (const signal of ["SIGINT", "SIGTERM"] as const) {
    process.on(signal, () => stopRequest.resolve(undefined));
  }
  let reloading = ready.promise;
  process.on("SIGHUP", () => {
    reloading = reloading.then(async (service) => {
      const reloaded = await reload(service, hooks, metrics, () => isStopping);
      counts[COMMON_COUNTERS.index[reloaded ? "reloads" : "reloadsRefused"]]++;
      collectGarbage();
      return service;
    });
  });

  // First, so that a port in use stops it before it has changed the host.
  await metrics.follow(hooks.metrics());
  const service = await hooks.start().catch((error) => {
    metrics.close();
    throw error;
  });
  const started = performance.now();
  const snapshot = (): Snapshot => ({
    status: {
      kind: service.kind,
      name: service.name,
      pid: process.pid,
      uptimeSeconds: Math.floor((performance.now() - started) / 1000),
      ...service.details(),
      ...metrics.details(),
      counters: {
        ...service.counters(),
        ...COMMON_COUNTERS.read([counts]),
        outputLinesDropped: droppedLines(),
        ...metrics.counters(),
      },
    },
    descriptions: {
      ...service.counterDescriptions,
      ...COMMON_COUNTERS.descriptions,
      ...METRICS_COUNTERS.descriptions,
    },
    events: recentEvents(),
    tables: tableNames(service.tables?.()),
  });

  let closeControlSocket: (() => void) | undefined;
  try {
    closeControlSocket = await openControlSocket(openRunDirectory(), `${service.kind}-${service.name}`, {
      snapshot,
      tables: () => service.tables?.() ?? {},
      refused: () => counts[COMMON_COUNTERS.index.controlClientsRefused]++,
    });
    service.confine?.();
    keepFollowingParent();
    collectGarbage();
    log.info`ready: ${service.summary()}`;
    hooks.announce("ready", snapshot());
    ready.resolve(service);
    const failure = await Promise.race([stopRequest.promise, service.failure]);
    if (failure) throw failure;
    hooks.announce("stopped", snapshot());
  } finally {
    isStopping = true;
    metrics.close();
    await service.stop().finally(closeControlSocket);
  }
  log.info`stopped`;
}

async function reload<Plan>(
  service: Service<Plan>,
  hooks: ServiceHooks<Plan>,
  metrics: MetricsServer,
  isStopping: () => boolean,
): Promise<boolean> {
  try {
    const plan = await hooks.replan();
    if (isStopping()) return false;
    await metrics.follow(hooks.metrics(), () => isStopping() || service.reload(plan));
    if (isStopping()) {
      metrics.close();
      return false;
    }
    log.info`reloaded: ${service.summary()}`;
    return true;
  } catch (error) {
    const remedy = error instanceof NatkitError ? `. ${error.remedy}` : "";
    log.error`reload failed, keeping the old settings: ${messageOf(error)}${remedy}`;
    return false;
  }
}
