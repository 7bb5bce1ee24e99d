// A UDP socket on every address, which answers from the address it was asked on (IP_PKTINFO).
import { type Address, type Endpoint, familyOf, isUnicast } from "../ip/endpoint.ts";
import { addressOf } from "./ffi.ts";
import { checked, libc, O_CLOEXEC, O_NONBLOCK } from "./libc.ts";
import {
  CONTROL_DATA,
  MessageBuffer,
  openUdpDescriptor,
  readAddress,
  readSocketAddress,
} from "./message_socket.ts";
import { POLLIN } from "./socket.ts";

const IP_PKTINFO = 8;
const IPV6_V6ONLY = 26;
const IPV6_RECVPKTINFO = 49;
/** Lets a reply come from an address that is ours only by a local route. */
const IPV6_FREEBIND = 78;

/** Plain data, so that one thread can open the socket and another serve it. */
export interface WildcardSocket {
  readonly local: Endpoint;
  readonly descriptor: number;
  readonly doorbell: number;
}

/** Throws a `SystemError`. */
export function openWildcard(local: Endpoint): WildcardSocket {
  const family = familyOf(local.address);
  const buffer = new MessageBuffer(1);
  const descriptor = openUdpDescriptor(
    family,
    family === 4 ? [[IP_PKTINFO, 1]] : [[IPV6_V6ONLY, 1], [IPV6_RECVPKTINFO, 1], [IPV6_FREEBIND, 1]],
  );
  try {
    buffer.setPeer(local);
    checked(libc().bind(descriptor, buffer.name, buffer.name.byteLength));
    return { local, descriptor, doorbell: checked(libc().eventfd(0, O_NONBLOCK | O_CLOEXEC)) };
  } catch (error) {
    libc().close(descriptor);
    throw error;
  }
}

const eventCount = new BigUint64Array(1);

/** Ends a `wait` in another thread, or the next one. */
export function ringWildcard({ doorbell }: WildcardSocket): void {
  eventCount[0] = 1n;
  libc().write(doorbell, addressOf(eventCount), 8);
}

export function closeWildcard({ descriptor, doorbell }: WildcardSocket): void {
  libc().close(descriptor);
  libc().close(doorbell);
}

export interface Arrival {
  /** Valid until the next call. */
  readonly bytes: Uint8Array;
  readonly from: Endpoint;
  /** Undefined for a broadcast or multicast, which has no address to answer from. */
  readonly to: Address | undefined;
}

export class WildcardReader {
  readonly #socket: WildcardSocket;
  readonly #buffer = new MessageBuffer(1 << 16);
  readonly #polled: Int32Array;

  constructor(socket: WildcardSocket) {
    this.#socket = socket;
    this.#polled = Int32Array.of(socket.descriptor, POLLIN, socket.doorbell, POLLIN);
  }

  /** Blocks until a datagram comes or the doorbell rings. */
  wait(): void {
    libc().poll(addressOf(this.#polled), 2, -1);
    if (this.#polled[3] !== POLLIN) libc().read(this.#socket.doorbell, addressOf(eventCount), 8);
  }

  receive(): Arrival | undefined {
    const { name, control } = this.#buffer;
    const bytes = this.#buffer.receive(this.#socket.descriptor);
    if (bytes === undefined) return undefined;
    const family = familyOf(this.#socket.local.address);
    const to = readAddress(control, CONTROL_DATA + (family === 4 ? 8 : 0), family);
    // For a subnet's broadcast, in_pktinfo's local address differs from the destination.
    const isOwn = family === 4 ? to === readAddress(control, CONTROL_DATA + 4, 4) : isUnicast(to);
    // Without an interface index, the reply is routed like any other packet.
    control.setUint32(CONTROL_DATA + (family === 4 ? 0 : 16), 0);
    return { bytes, from: readSocketAddress(name, 0), to: isOwn ? to : undefined };
  }

  /** Sends from the address that the last datagram came to. Returns whether the system took it. */
  reply(bytes: Uint8Array, to: Endpoint): boolean {
    this.#buffer.setPeer(to);
    return this.#buffer.send(this.#socket.descriptor, bytes);
  }
}
