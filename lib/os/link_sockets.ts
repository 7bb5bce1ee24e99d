// Non-blocking sockets that are tied to one link, for a caller that polls them.
import { type Endpoint, familyOf } from "../ip/endpoint.ts";
import { NatkitError, systemCode } from "../base/errors.ts";
import type { Ipv6 } from "../ip/address.ts";
import { constants } from "node:os";
import { cString } from "./ffi.ts";
import { checked, libc } from "./libc.ts";
import { MessageBuffer } from "./message_socket.ts";
import { CONTROL_HEADER } from "./message_vector.ts";
import { ICMPV6 } from "../ip/protocol.ts";
import {
  connectSocket,
  openSocket,
  openUdpDescriptor,
  readSocketAddress,
  setOption,
} from "./socket_calls.ts";
import {
  IPV6_MULTICAST_HOPS,
  IPV6_RECVFRAGSIZE,
  IPV6_RECVHOPLIMIT,
  SO_BINDTODEVICE,
  SOCK_RAW,
  SOL_IPV6,
  SOL_SOCKET,
} from "./socket_constants.ts";

const ICMP6_FILTER = 1;
/** Where a second control message starts, after the hop limit's. */
const SECOND_CONTROL = CONTROL_HEADER + 8;

export interface Icmpv6Arrival {
  /** The kernel has checked its checksum. It is valid until the socket is read again. */
  readonly message: Uint8Array;
  readonly source: Ipv6;
  readonly hopLimit: number;
  readonly wasFragmented: boolean;
}

/** Sends neighbour discovery messages on a link, and receives those of one type. */
export class NeighbourSocket {
  readonly #descriptor: number;
  readonly #inbox = new MessageBuffer(0xffff);
  readonly #outbox = new MessageBuffer(1280);

  constructor(link: string, type: number) {
    const blocked = new Uint8Array(32).fill(0xff);
    blocked[type >> 3] ^= 1 << (type & 7);
    this.#descriptor = openRawIcmpv6((socket) => {
      checked(setOption(socket, ICMPV6, ICMP6_FILTER, blocked));
      checked(setOption(socket, SOL_SOCKET, SO_BINDTODEVICE, cString(link)));
      checked(setOption(socket, SOL_IPV6, IPV6_MULTICAST_HOPS, 255));
      checked(setOption(socket, SOL_IPV6, IPV6_RECVHOPLIMIT, 1));
      checked(setOption(socket, SOL_IPV6, IPV6_RECVFRAGSIZE, 1));
    });
    // What came before the socket was tied to the link may be from any other.
    while (this.receive());
  }

  /** Returns false while the link has no address to send from. The kernel fills in the checksum. */
  send(message: Uint8Array, group: Ipv6): boolean {
    this.#outbox.setPeer({ address: group, port: 0 });
    return this.#outbox.send(this.#descriptor, message);
  }

  receive(): Icmpv6Arrival | undefined {
    const { control, name } = this.#inbox;
    control.setUint32(SECOND_CONTROL, 0);
    const message = this.#inbox.receive(this.#descriptor);
    return message && {
      message,
      source: BigInt(readSocketAddress(name, 0).address),
      hopLimit: control.getInt32(CONTROL_HEADER, true),
      wasFragmented: control.getUint32(SECOND_CONTROL) !== 0,
    };
  }

  close(): void {
    libc().close(this.#descriptor);
  }
}

/** Throws now what a `NeighbourSocket` would throw later for want of privilege. */
export function checkRawSockets(): void {
  libc().close(openRawIcmpv6());
}

function openRawIcmpv6(prepare?: (socket: number) => void): number {
  try {
    return openSocket(6, SOCK_RAW, ICMPV6, prepare);
  } catch (cause) {
    if (systemCode(cause) !== "EPERM") throw cause;
    const remedy = "Run it as root (sudo), or with the capability CAP_NET_RAW.";
    throw new NatkitError("permission", "cannot listen for router advertisements: not permitted", remedy, {
      cause,
    });
  }
}

/** One UDP question to one server, from a port of the kernel's choosing. */
export class UdpQuestion {
  readonly #descriptor: number;
  readonly #buffer = new MessageBuffer(4096);
  readonly #wasSent: boolean;

  /** `link` is the index of the link that a link-local server is on. */
  constructor(server: Endpoint, link: number, question: Uint8Array) {
    this.#descriptor = openUdpDescriptor(familyOf(server.address), []);
    this.#wasSent = connectSocket(this.#descriptor, server, link) &&
      libc().send(this.#descriptor, question, question.length, 0) >= 0;
  }

  /** The next datagram from the server, or undefined while there is none. */
  receive(): Uint8Array | "unreachable" | undefined {
    if (!this.#wasSent) return "unreachable";
    return this.#buffer.receive(this.#descriptor) ??
      (libc().errno() === constants.errno.EAGAIN ? undefined : "unreachable");
  }

  close(): void {
    libc().close(this.#descriptor);
  }
}
