// IPv4 listeners that hear one device only. Binding to an address is not enough: Linux takes a packet for
// any of its addresses on any device.
import { once } from "node:events";
import type { Server } from "node:net";
import type { Endpoint } from "../ip/endpoint.ts";
import { checked, libc, O_CLOEXEC, O_NONBLOCK } from "./libc.ts";
import { MessageBuffer, readSocketAddress } from "./message_socket.ts";
import { Arena, NAME_BYTES, SOL_SOCKET } from "./message_vector.ts";
import { uint32 } from "./netlink.ts";
import { watchReadable } from "./readiness.ts";
import { addressBytes, AF_INET } from "./rtnetlink.ts";
import { setOption } from "./udp_outbox.ts";

const [SOCK_STREAM, SOCK_DGRAM] = [1, 2];
const [SO_REUSEADDR, SO_BINDTOIFINDEX] = [2, 62];
const [SOL_IP, IP_MULTICAST_TTL, IP_ADD_MEMBERSHIP] = [0, 33, 35];
const BACKLOG = 128;
/** Datagrams read before the event loop gets its turn again. */
const BATCH = 64;

function openOnDevice(
  type: number,
  device: number,
  local: Endpoint,
  finish: (socket: number) => void,
): number {
  const socket = checked(libc().socket(AF_INET, type | O_NONBLOCK | O_CLOEXEC, 0));
  try {
    checked(setOption(socket, SOL_SOCKET, SO_REUSEADDR, 1));
    checked(setOption(socket, SOL_SOCKET, SO_BINDTOIFINDEX, device));
    const name = new Arena(NAME_BYTES);
    checked(libc().bind(socket, name.bytes, name.setEndpoint(0, local)));
    finish(socket);
    return socket;
  } catch (error) {
    libc().close(socket);
    throw error;
  }
}

/** Has a TCP server listen on the device with this index. Throws a `SystemError`. */
export async function listenOnDevice(server: Server, device: number, local: Endpoint): Promise<void> {
  const fd = openOnDevice(SOCK_STREAM, device, local, (socket) => checked(libc().listen(socket, BACKLOG)));
  await once(server.listen({ fd }), "listening");
}

export interface GroupListener {
  /** `bytes` is valid during the call. */
  datagram(bytes: Uint8Array, from: Endpoint): void;
  failed(error: Error): void;
}

/** A UDP socket that hears a multicast group, and the group's port on the device's own addresses. */
export class GroupSocket {
  readonly #descriptor: number;
  readonly #outbox = new MessageBuffer(1472);
  readonly #stopWatching: () => Promise<void>;

  /** Throws a `SystemError`. */
  constructor(device: number, { address, port }: Endpoint, hopLimit: number, listener: GroupListener) {
    const descriptor = this.#descriptor = openOnDevice(SOCK_DGRAM, device, { address: 0, port }, (socket) => {
      const membership = Uint8Array.of(...addressBytes(address), ...uint32(0, device));
      checked(libc().setsockopt(socket, SOL_IP, IP_ADD_MEMBERSHIP, membership, membership.length));
      checked(setOption(socket, SOL_IP, IP_MULTICAST_TTL, hopLimit));
    });
    const inbox = new MessageBuffer(2048);
    this.#stopWatching = watchReadable(descriptor, () => {
      for (let count = 0, bytes; count < BATCH && (bytes = inbox.receive(descriptor)); count++) {
        listener.datagram(bytes, readSocketAddress(inbox.name, 0));
      }
    }, listener.failed);
  }

  /** Returns whether the system took it. */
  send(bytes: Uint8Array, to: Endpoint): boolean {
    this.#outbox.setPeer(to);
    return this.#outbox.send(this.#descriptor, bytes);
  }

  async close(): Promise<void> {
    await this.#stopWatching();
    libc().close(this.#descriptor);
  }
}
