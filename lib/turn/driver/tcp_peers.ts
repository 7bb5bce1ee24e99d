// The peer side of TCP relays (RFC 6062).
import { once } from "node:events";
import { createServer, type Socket } from "node:net";
import { formatAddress, socketEndpoint } from "../../ip/endpoint.ts";
import { CAN_SHARE_TCP_PORTS, connectFrom } from "../../os/tcp_connect.ts";
import type { PeerConnection, StreamMeter, TcpNetwork } from "../server/environment.ts";
import { Valve } from "./valve.ts";

class Peer implements PeerConnection {
  readonly socket: Socket;
  readonly closed: Promise<void>;

  constructor(socket: Socket) {
    this.socket = socket.on("error", () => socket.destroy()).setNoDelay(true);
    this.closed = new Promise((resolve) => socket.once("close", () => resolve()));
  }

  close(): void {
    this.socket.destroy();
  }
}

export const TCP_PEERS: TcpNetwork = {
  async listen({ address, port }, accept) {
    const server = createServer({ allowHalfOpen: true, pauseOnConnect: true }, (socket) => {
      const peer = new Peer(socket);
      if (socket.remoteAddress === undefined) peer.close();
      else accept(peer, socketEndpoint(socket.remoteAddress, socket.remotePort ?? 0));
    });
    await once(
      server.listen({ host: formatAddress(address), port, reusePort: CAN_SHARE_TCP_PORTS }),
      "listening",
    );
    server.on("error", () => {});
    return { close: () => void server.close() };
  },
  connect: async (local, peer, signal) => new Peer(await connectFrom(local, peer, signal)),
};

export function socketOf(peer: PeerConnection): Socket {
  if (peer instanceof Peer) return peer.socket;
  throw new Error("the connection is not one of TCP_PEERS");
}

/**
 * Joins a client's data connection to its peer. Neither is read faster than the other is written. Returns the
 * function for bytes that had already been read from the client.
 */
export function splice(
  client: Socket,
  peer: PeerConnection,
  meter: StreamMeter,
): (bytes: Uint8Array) => void {
  forward(socketOf(peer), client, (bytes) => meter("toClient", bytes));
  return forward(client, socketOf(peer), (bytes) => meter("toPeer", bytes));
}

function forward(from: Socket, to: Socket, meter: (bytes: number) => number): (bytes: Uint8Array) => void {
  const valve = new Valve(from);
  const pass = (chunk: Uint8Array): void => valve.pass(chunk, to, meter(chunk.length));
  from.on("data", pass);
  // After an orderly end, what is queued for the other side still goes out. Anything else cuts it off.
  from.on("end", () => to.end()).on(
    "close",
    () => from.readableEnded ? to.end(() => to.destroy()) : to.destroy(),
  );
  if (from.readableEnded) to.end();
  from.resume();
  return pass;
}
