// Listeners that hear one link only. Binding to an address is not enough: Linux takes a packet for any of its
// addresses on any device.
import { once } from "node:events";
import type { Server } from "node:net";
import { type Address, type Endpoint, familyOf } from "../ip/endpoint.ts";
import { checked, libc } from "./libc.ts";
import { MessageBuffer } from "./message_socket.ts";
import { uint32 } from "./netlink.ts";
import { ReadableSet } from "./readable_set.ts";
import { watchReadable } from "./readiness.ts";
import { addressBytes } from "./rtnetlink.ts";
import { bindSocket, openSocket, readSocketAddress, setOption } from "./socket_calls.ts";
import {
  IP_ADD_MEMBERSHIP,
  IP_MULTICAST_TTL,
  IPV6_FREEBIND,
  SO_BINDTOIFINDEX,
  SO_REUSEADDR,
  SOCK_DGRAM,
  SOCK_STREAM,
  SOL_IP,
  SOL_IPV6,
  SOL_SOCKET,
} from "./socket_constants.ts";

const BACKLOG = 128;
/** Datagrams read from a socket before the others, and the event loop, get their turn. */
const BATCH = 32;
const LONGEST = 2048;

export interface Place {
  /** The link's index. */
  readonly device: number;
  readonly address: Address;
}

/** Sets a socket's own options, before it is bound. */
type Prepare = (socket: number) => void;

function openOnLink(type: number, { device, address }: Place, port: number, prepare?: Prepare): number {
  return openSocket(familyOf(address), type, 0, (socket) => {
    // Lets an address be bound while the kernel still checks it for duplicates.
    if (familyOf(address) === 6) checked(setOption(socket, SOL_IPV6, IPV6_FREEBIND, 1));
    checked(setOption(socket, SOL_SOCKET, SO_BINDTOIFINDEX, device));
    prepare?.(socket);
    bindSocket(socket, { address, port });
    if (type === SOCK_STREAM) checked(libc().listen(socket, BACKLOG));
  });
}

const reuseAddress: Prepare = (socket) => checked(setOption(socket, SOL_SOCKET, SO_REUSEADDR, 1));

/** Has a TCP server listen on the device with this index. Throws a `SystemError`. */
export async function listenOnDevice(
  server: Server,
  device: number,
  { address, port }: Endpoint,
): Promise<void> {
  const fd = openOnLink(SOCK_STREAM, { device, address }, port, reuseAddress);
  await once(server.listen({ fd }), "listening");
}

/** A UDP socket that hears one address on one link, and sends from it there. */
export class LinkListener implements Place {
  readonly device: number;
  readonly address: Address;
  readonly descriptor: number;
  readonly #outbox = new MessageBuffer(LONGEST);

  constructor(place: Place, port: number, prepare?: Prepare) {
    this.device = place.device;
    this.address = place.address;
    this.descriptor = openOnLink(SOCK_DGRAM, place, port, prepare);
  }

  /** Returns whether the system took it. */
  send(bytes: Uint8Array, to: Endpoint): boolean {
    this.#outbox.setPeer(to);
    return this.#outbox.send(this.descriptor, bytes);
  }

  /** Hands on the datagrams that wait, up to a batch. */
  drain(inbox: MessageBuffer, onDatagram: DatagramHandler): void {
    for (let count = 0, bytes; count < BATCH && (bytes = inbox.receive(this.descriptor)); count++) {
      onDatagram(bytes, readSocketAddress(inbox.name, 0), this);
    }
  }

  close(): void {
    libc().close(this.descriptor);
  }
}

/** `bytes` is valid during the call. */
type DatagramHandler = (bytes: Uint8Array, from: Endpoint, listener: LinkListener) => void;

export interface GroupListener {
  /** `bytes` is valid during the call. */
  datagram(bytes: Uint8Array, from: Endpoint): void;
  failed(error: Error): void;
}

/** Hears an IPv4 multicast group, and the group's port on the device's own addresses. */
export class GroupSocket extends LinkListener {
  readonly #stopWatching: () => Promise<void>;

  /** Throws a `SystemError`. */
  constructor(device: number, { address, port }: Endpoint, hopLimit: number, listener: GroupListener) {
    super({ device, address: 0 }, port, (socket) => {
      const membership = Uint8Array.of(...addressBytes(address), ...uint32(0, device));
      reuseAddress(socket);
      checked(setOption(socket, SOL_IP, IP_ADD_MEMBERSHIP, membership));
      checked(setOption(socket, SOL_IP, IP_MULTICAST_TTL, hopLimit));
    });
    const inbox = new MessageBuffer(LONGEST);
    const drain = (): void => this.drain(inbox, (bytes, from) => listener.datagram(bytes, from));
    try {
      this.#stopWatching = watchReadable(this.descriptor, drain, listener.failed);
    } catch (error) {
      super.close();
      throw error;
    }
  }

  override async close(): Promise<void> {
    await this.#stopWatching();
    super.close();
  }
}

/** Listeners on one port, which one thread watches. */
export class LinkListeners {
  all: LinkListener[] = [];
  readonly #port: number;
  readonly #readable = new ReadableSet();
  readonly #stopWatching: () => Promise<void>;

  constructor(port: number, onDatagram: DatagramHandler, onFailure: (error: Error) => void) {
    this.#port = port;
    const inbox = new MessageBuffer(LONGEST);
    this.#stopWatching = watchReadable(this.#readable.descriptor, () => {
      for (const listener of this.all) listener.drain(inbox, onDatagram);
    }, onFailure);
  }

  /** Listens at these places and no others. Returns the error for each that it could not take. */
  listenAt(places: readonly Place[]): Map<Place, unknown> {
    const isAmong = (list: readonly Place[], { device, address }: Place): boolean =>
      list.some((other) => other.device === device && other.address === address);
    for (const listener of this.all) if (!isAmong(places, listener)) listener.close();
    this.all = this.all.filter((listener) => isAmong(places, listener));
    const failures = new Map<Place, unknown>();
    for (const place of places) {
      if (isAmong(this.all, place)) continue;
      try {
        const listener = new LinkListener(place, this.#port);
        this.all.push(listener);
        this.#readable.add(listener.descriptor);
      } catch (error) {
        failures.set(place, error);
      }
    }
    return failures;
  }

  async close(): Promise<void> {
    this.listenAt([]);
    await this.#stopWatching();
    this.#readable.close();
  }
}
