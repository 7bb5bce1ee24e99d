// UDP sockets that each hear one address on one link, and send from it there. One thread watches them all.
import { type Address, type Endpoint, familyOf } from "../ip/endpoint.ts";
import { addressOf } from "./ffi.ts";
import { checked, libc, O_CLOEXEC } from "./libc.ts";
import { MessageBuffer, openUdpDescriptor, readSocketAddress } from "./message_socket.ts";
import { SOL_SOCKET } from "./message_vector.ts";
import { watchReadable } from "./readiness.ts";
import { setOption } from "./udp_outbox.ts";

const SO_BINDTOIFINDEX = 62;
/** Lets an address be bound while the kernel still checks it for duplicates. */
const IPV6_FREEBIND = 78;
const [EPOLL_CTL_ADD, EPOLLIN] = [1, 1];
/** Datagrams read from a socket before the others, and the event loop, get their turn. */
const BATCH = 32;
const LONGEST = 2048;

export interface Place {
  /** The link's index. */
  readonly device: number;
  readonly address: Address;
}

export class LinkListener implements Place {
  readonly device: number;
  readonly address: Address;
  readonly descriptor: number;
  readonly #outbox = new MessageBuffer(LONGEST);

  constructor({ device, address }: Place, port: number) {
    this.device = device;
    this.address = address;
    const family = familyOf(address);
    this.descriptor = openUdpDescriptor(family, family === 6 ? [[IPV6_FREEBIND, 1]] : []);
    try {
      checked(setOption(this.descriptor, SOL_SOCKET, SO_BINDTOIFINDEX, device));
      this.#outbox.setPeer({ address, port });
      checked(libc().bind(this.descriptor, this.#outbox.name, this.#outbox.name.byteLength));
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Returns whether the system took it. */
  send(bytes: Uint8Array, to: Endpoint): boolean {
    this.#outbox.setPeer(to);
    return this.#outbox.send(this.descriptor, bytes);
  }

  close(): void {
    libc().close(this.descriptor);
  }
}

export class LinkListeners {
  all: LinkListener[] = [];
  readonly #port: number;
  readonly #epoll = checked(libc().epoll_create1(O_CLOEXEC));
  /** An epoll_event. Its data is not used, so its layout does not matter. */
  readonly #event = Uint32Array.of(EPOLLIN, 0, 0, 0);
  readonly #stopWatching: () => Promise<void>;

  /** The bytes given to `onDatagram` are valid during the call. */
  constructor(
    port: number,
    onDatagram: (bytes: Uint8Array, from: Endpoint, listener: LinkListener) => void,
    onFailure: (error: Error) => void,
  ) {
    this.#port = port;
    const inbox = new MessageBuffer(LONGEST);
    this.#stopWatching = watchReadable(this.#epoll, () => {
      for (const listener of this.all) {
        for (let count = 0, bytes; count < BATCH && (bytes = inbox.receive(listener.descriptor)); count++) {
          onDatagram(bytes, readSocketAddress(inbox.name, 0), listener);
        }
      }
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
        checked(libc().epoll_ctl(this.#epoll, EPOLL_CTL_ADD, listener.descriptor, addressOf(this.#event)));
      } catch (error) {
        failures.set(place, error);
      }
    }
    return failures;
  }

  async close(): Promise<void> {
    this.listenAt([]);
    await this.#stopWatching();
    libc().close(this.#epoll);
  }
}
