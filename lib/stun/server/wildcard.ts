// A wildcard UDP socket on Linux. It is read by blocking system calls, and so in a thread of its own.
import { NatkitError } from "../../base/errors.ts";
import type { Endpoint } from "../../ip/endpoint.ts";
import { moduleUrl } from "../../os/runtime.ts";
import { closeWildcard, openWildcard, ringWildcard, type WildcardSocket } from "../../os/wildcard_udp.ts";
import { SupervisedWorker } from "../../service/supervised_worker.ts";
import type { ResponderConfig } from "./config.ts";

export interface Station {
  readonly socket: WildcardSocket;
  readonly counters: Float64Array;
  /** The number of the newest order. The worker leaves its loop when this moves on. */
  readonly generation: Int32Array;
}

export interface Order {
  readonly generation: number;
  /** Undefined until every socket of the server is open. */
  readonly config?: ResponderConfig;
}

export interface WildcardListener {
  serve(config: ResponderConfig): void;
  close(): Promise<void>;
}

/** Throws an `unsupported` error where this cannot work, and the system's error if the port cannot be had. */
export async function listenOnWildcard(
  local: Endpoint,
  counters: Float64Array,
  restarted: (reason: string) => void,
): Promise<WildcardListener> {
  const socket = openWildcard(local);
  const generation = new Int32Array(new SharedArrayBuffer(4));
  const started = Promise.withResolvers<string | undefined>();
  let hasStarted = false;
  const station: Station = { socket, counters, generation };
  const worker = new SupervisedWorker<Order, "started">(moduleUrl("lib/stun/server/worker.ts"), station, {
    generation: 0,
  }, {
    report: () => started.resolve(undefined),
    died: (reason) => hasStarted ? restarted(reason) : started.resolve(reason),
  });
  const interrupt = (): number => {
    const next = Atomics.add(generation, 0, 1) + 1;
    ringWildcard(socket);
    return next;
  };
  const close = async (): Promise<void> => {
    interrupt();
    await worker.stop();
    closeWildcard(socket);
  };
  const fault = await started.promise;
  if (fault !== undefined) {
    await close();
    throw new NatkitError("unsupported", `cannot start a thread: ${fault}`, "Listen on single addresses.");
  }
  hasStarted = true;
  return { serve: (config) => worker.post({ generation: interrupt(), config }), close };
}
