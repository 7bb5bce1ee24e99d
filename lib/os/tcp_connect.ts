import { once } from "node:events";
import { connect, Socket } from "node:net";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { type Endpoint, familyOf, formatAddress } from "../ip/endpoint.ts";
import { addressOf } from "./ffi.ts";
import { checked, libc, SystemError } from "./libc.ts";
import { IS_DENO } from "./runtime.ts";
import { bindSocket, connectSocket, openSocket, setOption } from "./socket_calls.ts";
import {
  POLLOUT,
  SO_ERROR,
  SO_REUSEADDR,
  SO_REUSEPORT,
  SOCK_STREAM,
  SOL_SOCKET,
} from "./socket_constants.ts";

/** Whether a connection can leave from a port that also listens, if the listener has `reusePort`. */
export const CAN_SHARE_TCP_PORTS: boolean = process.platform === "linux";

const LONGEST_PAUSE_MS = 50;

/** Connects from `local`, or where ports cannot be shared, from its address. The socket starts paused. */
export async function connectFrom(local: Endpoint, peer: Endpoint, signal: AbortSignal): Promise<Socket> {
  if (CAN_SHARE_TCP_PORTS) return adopt(await connectNatively(local, peer, signal));
  const ends = {
    host: formatAddress(peer.address),
    port: peer.port,
    localAddress: formatAddress(local.address),
  };
  const socket = connect({ ...ends, allowHalfOpen: true }).pause();
  try {
    await once(socket, "connect", { signal });
    return socket;
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

/** `node:net` cannot set SO_REUSEPORT on a connecting socket. */
async function connectNatively(local: Endpoint, peer: Endpoint, signal: AbortSignal): Promise<number> {
  const system = libc();
  const socket = openSocket(familyOf(local.address), SOCK_STREAM);
  try {
    for (const option of [SO_REUSEADDR, SO_REUSEPORT]) checked(setOption(socket, SOL_SOCKET, option, 1));
    bindSocket(socket, local);
    if (!connectSocket(socket, peer)) throw new SystemError(system.errno());
    // The event loop can only take a socket that is already connected.
    const interest = Int32Array.of(socket, POLLOUT);
    for (
      let pause = 1;
      system.poll(addressOf(interest), 1, 0) <= 0;
      pause = Math.min(pause * 2, LONGEST_PAUSE_MS)
    ) {
      await sleep(pause, undefined, { signal });
    }
    const errno = new Int32Array(1);
    checked(system.getsockopt(socket, SOL_SOCKET, SO_ERROR, errno, Uint32Array.of(4)));
    if (errno[0] !== 0) throw new SystemError(errno[0]);
    return socket;
  } catch (error) {
    system.close(socket);
    throw error;
  }
}

function adopt(fd: number): Socket {
  if (IS_DENO) return new Socket({ fd, allowHalfOpen: true }).pause();
  // Bun's own form, which Node's types do not have.
  return new Socket({ allowHalfOpen: true }).connect({ fd } as unknown as { port: number }).pause();
}
