import { createSocket, type Socket } from "node:dgram";
import { once } from "node:events";
import { type Endpoint, familyOf, formatAddress } from "../ip/endpoint.ts";

/** Binds a socket of one family only. `zone` is the interface of a link-local address. */
export async function bindUdp({ address, port }: Endpoint, zone?: string): Promise<Socket> {
  const family = familyOf(address);
  const socket = createSocket({ type: `udp${family}`, ipv6Only: family === 6 });
  try {
    await once(socket.bind(port, formatAddress(address) + (zone ? `%${zone}` : "")), "listening");
  } catch (error) {
    socket.close();
    throw error;
  }
  // Some systems report one peer's ICMP error here, which says nothing about the socket.
  return socket.on("error", () => {});
}

/** Bun fails a send with the ICMP error that an earlier datagram drew, even one to another peer. */
const SEND_TRIES = 3;

/** Calls `done` once, with any failure, whether the runtime throws it or reports it later. */
export function sendUdp(
  socket: Socket,
  bytes: Uint8Array,
  host: string,
  port: number,
  done: (error: unknown) => void,
): void {
  let tries = 0;
  const settle = (error: unknown): void => error && ++tries < SEND_TRIES ? send() : done(error);
  const send = (): void => {
    try {
      socket.send(bytes, port, host, settle);
    } catch (error) {
      settle(error);
    }
  };
  send();
}

/** Binds for a moment, to have the system choose a port or to learn that the given one is taken. */
export async function freePort(endpoint: Endpoint): Promise<number> {
  const trial = await bindUdp(endpoint);
  const { port } = trial.address();
  await new Promise<void>((resolve) => trial.close(resolve));
  return port;
}
