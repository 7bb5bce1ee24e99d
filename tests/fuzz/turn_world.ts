// A simulated TURN server for the fuzzer, with the checks of its tables, and connections to it.
import assert from "node:assert/strict";
import { EventEmitter } from "node:events";
import { parseEndpoint } from "../../lib/ip/endpoint.ts";
import { StreamLink } from "../../lib/turn/driver/stream_link.ts";
import { WaitingRoom } from "../../lib/turn/driver/waiting_room.ts";
import { TURN_COUNTERS } from "../../lib/turn/server/counters.ts";
import { settle, World } from "../turn/simulation.ts";

/** Every client has this address, and nonces last for ever, so that one nonce serves all seeds. */
export const FROM = "192.0.2.9:1";
const MOST_CLIENTS = 4;
const counts = TURN_COUNTERS.allocate();

/** `peer` is what a TCP relay gets when it connects; without one, connecting fails. */
export function fuzzWorld(flags, peer = undefined) {
  const tcp = {
    listen: () => Promise.resolve({ close() {} }),
    connect: () => peer ? Promise.resolve(peer()) : Promise.reject(new Error("refused")),
  };
  return new World({ staleNonce: 0, minPort: 50000, maxPort: 50031, userQuota: 3, ...flags }, { tcp });
}

/** Lets time pass and peers send, and checks that the tables are bounded. Resolves when nothing waits. */
export function stir(world, random, data) {
  world.now += 20;
  world.sent.length = 0;
  if (random.oneIn(8)) {
    const from = parseEndpoint(random.pick(["198.51.100.2:5000", "198.51.100.2:1", "203.0.113.1:50000"]));
    const relay = random.pick([...world.sockets.values()]);
    if (random.oneIn(8)) relay?.icmpError?.(from, random.below(12), random.below(6), random.below(2000));
    else relay?.datagram(data, from, random.below(1 << 16));
  }
  if (random.oneIn(200)) {
    world.pass(random.oneIn(10) ? 700 : 31);
    const rows = world.server.listAllocations(0).map(({ row }) => row);
    assert.ok(rows.length <= MOST_CLIENTS && world.sockets.size <= 2 * rows.length + 2, "relays leak");
    assert.ok(rows.every(({ permissions, channels }) => permissions <= 256 && channels <= 256));
  }
}

/** `result()` once no request waits. */
export const settled = (world, result) => world.server.waiting > 0 ? settle().then(result) : result();

/** A connection through the real stream driver. `written` gets each write. */
export function connectTo(world, written) {
  const socket = Object.assign(new EventEmitter(), {
    remoteAddress: "192.0.2.9",
    remotePort: 1,
    writable: true,
    writableLength: 0,
    write: (bytes) => written(bytes) ?? true,
    pause() {},
    resume() {},
    destroy: () => socket.writable = false,
  });
  const shard = { server: world.server, counts, waitingRoom: new WaitingRoom(counts, () => world.now) };
  const link = new StreamLink(shard, socket, parseEndpoint("203.0.113.1:3478"), () => {});
  socket.once("data", (first) => link.begin(first, { plain: true, msTurn: true, tls: undefined }));
  return Object.assign(link, { feed: (chunk) => link.isClosed || socket.emit("data", chunk) });
}
