// Sends numbered probes through a relay, and times those that come back.
import { randomBytes } from "node:crypto";
import type { Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { type Endpoint, sameEndpoint } from "../../ip/endpoint.ts";
import { Framer } from "../../stun/wire/framing.ts";
import type { IcmpReport } from "../wire.ts";
import type { RelayClient } from "./client.ts";

export interface ProbePlan {
  readonly count: number;
  readonly size: number;
  readonly intervalMs: number;
  /** How long to wait for the last one. */
  readonly patienceMs: number;
  /** Use Send and Data indications instead of a channel. */
  readonly indications: boolean;
}

/** One lost probe costs the whole wait, so beyond two seconds it gets only a part of a step's timeout. */
export function patienceFor(timeoutMs: number): number {
  return Math.max(Math.min(timeoutMs, 2000), timeoutMs * 0.4);
}

export interface Measurement {
  readonly sent: number;
  readonly received: number;
  readonly lossPercent: number;
  readonly rttMs: { readonly min: number; readonly median: number; readonly max: number } | null;
  /** The last error that the server passed on. */
  readonly icmp?: IcmpReport;
}

/** A path that echoes. */
export interface EchoPath {
  send(probe: Uint8Array): void;
  listen(echoed: (bytes: Uint8Array) => void, failed: (report: IcmpReport) => void): void;
}

export async function measure(
  path: EchoPath,
  { count, size, intervalMs, patienceMs }: ProbePlan,
): Promise<Measurement> {
  const sentAt = new Map<string, number>();
  const times: number[] = [];
  const allBack = new AbortController();
  let icmp: IcmpReport | undefined;
  // A probe is its own name, so one that comes back changed or twice does not count.
  path.listen((bytes) => {
    const name = bytes.toBase64();
    const start = sentAt.get(name);
    sentAt.delete(name);
    if (start !== undefined && times.push(performance.now() - start) === count) allBack.abort();
  }, (report) => icmp = report);
  for (let index = 0; index < count; index++) {
    if (index > 0) await sleep(intervalMs);
    const probe = randomBytes(size);
    sentAt.set(probe.toBase64(), performance.now());
    path.send(probe);
  }
  await sleep(patienceMs, undefined, { signal: allBack.signal }).catch(() => {});

  const sorted = times.map((time) => Math.round(time * 100) / 100).sort((a, b) => a - b);
  const rttMs = sorted.length === 0
    ? null
    : { min: sorted[0], median: sorted[sorted.length >> 1], max: sorted[sorted.length - 1] };
  return {
    sent: count,
    received: sorted.length,
    lossPercent: Math.round(1000 * (1 - sorted.length / count)) / 10,
    rttMs,
    icmp,
  };
}

/** Data to `peer`, which must echo it. On a stream it comes back in pieces of any size. */
export async function relayPath(
  client: RelayClient,
  peer: Endpoint,
  { indications, size }: ProbePlan,
  isStream: boolean,
): Promise<EchoPath> {
  await (indications ? client.permit(peer) : client.bind(peer));
  const framer = new Framer(() => size);
  return {
    send: (probe) => client.send(peer, probe),
    listen: (echoed, failed) =>
      client.events = {
        data: (bytes, from) =>
          sameEndpoint(from, peer) && (isStream ? framer.push(bytes, echoed) : echoed(bytes)),
        icmp: failed,
      },
  };
}

export function streamPath(socket: Socket, { size }: ProbePlan): EchoPath {
  const framer = new Framer(() => size);
  return {
    send: (probe) => void socket.write(probe),
    listen: (echoed) => void socket.on("data", (chunk: Uint8Array) => framer.push(chunk, echoed)).resume(),
  };
}

/** Makes a second allocation echo what `peer` sends it. */
export async function echoFrom(
  mirror: RelayClient,
  peer: Endpoint,
  plan: ProbePlan,
  hasDataConnections: boolean,
): Promise<void> {
  await (plan.indications || hasDataConnections ? mirror.permit(peer) : mirror.bind(peer));
  mirror.events = {
    data: (bytes, from) => mirror.send(from, bytes),
    // If this fails, no probe comes back, which is what gets reported.
    connection: (accept) => void accept().then((socket) => socket.pipe(socket), () => {}),
  };
}
