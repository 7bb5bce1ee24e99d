import { once } from "node:events";
import { createServer } from "node:net";
import { type Endpoint, formatAddress } from "../../ip/endpoint.ts";
import { Count } from "../server/counters.ts";
import type { Shard } from "./shard.ts";
import { StreamLink, type StreamPolicy } from "./stream_link.ts";

const KEEPALIVE_MS = 60_000;

/** Serves TCP, TLS and MS-TURN on one port, told apart by their first bytes. Returns a function that stops it. */
export async function listenForStreams(
  shard: Shard,
  local: Endpoint,
  policy: () => StreamPolicy,
): Promise<() => void> {
  const links = new Set<StreamLink>();
  const server = createServer({ allowHalfOpen: true, noDelay: true }, (socket) => {
    socket.on("error", () => socket.destroy());
    if (socket.remoteAddress === undefined) return void socket.destroy();
    socket.setKeepAlive(true, KEEPALIVE_MS);
    const link = new StreamLink(shard, socket, local, () => links.delete(link));
    links.add(link);
    socket.once("data", (first: Uint8Array) => link.begin(first, policy()));
  });
  await once(
    server.listen({ host: formatAddress(local.address), port: local.port, backlog: 4096 }),
    "listening",
  );
  // With no descriptor left, accepting fails; the listener lives on.
  server.on("error", () => shard.counts[Count.refusedNoPort]++);
  return () => {
    server.close();
    for (const link of links) link.close();
  };
}
