// Sockets made by direct system calls, for what `node:net` cannot do: raw ICMP, and a choice of namespace.
import { Buffer } from "node:buffer";
import { constants } from "node:os";
import type { Ipv4, Ipv6 } from "../ip/address.ts";
import { addressOf } from "./ffi.ts";
import { checked, libc, O_CLOEXEC, O_NONBLOCK } from "./libc.ts";
import { addressBytes, addressFamily } from "./rtnetlink.ts";

export const POLLIN = 1;
export const POLLOUT = 4;

const SOCK_STREAM = 1;
const SOCK_RAW = 3;
const MSG_NOSIGNAL = 0x4000;

/** A non-blocking socket. Its methods throw a `SystemError`. */
export class Socket {
  readonly #descriptor: number;

  private constructor(descriptor: number) {
    this.#descriptor = checked(descriptor);
  }

  /** A TCP socket, or with `rawProtocol` a raw one. A TCP connection completes later. */
  static connect(address: Ipv4 | Ipv6, port: number, rawProtocol = 0): Socket {
    const socket = Socket.#open(address, rawProtocol);
    const peer = socketAddress(address, port);
    const result = libc().connect(socket.#descriptor, peer, peer.length);
    if (libc().errno() !== constants.errno.EINPROGRESS) checked(result);
    return socket;
  }

  static listen(address: Ipv4 | Ipv6, port: number): Socket {
    const socket = Socket.#open(address, 0);
    const own = socketAddress(address, port);
    checked(libc().bind(socket.#descriptor, own, own.length));
    checked(libc().listen(socket.#descriptor, 1));
    return socket;
  }

  static #open(address: Ipv4 | Ipv6, rawProtocol: number): Socket {
    const type = (rawProtocol === 0 ? SOCK_STREAM : SOCK_RAW) | O_NONBLOCK | O_CLOEXEC;
    return new Socket(libc().socket(addressFamily(address), type, rawProtocol));
  }

  /** Blocks until one of the sockets is ready for its events, and returns false if time runs out first. */
  static wait(interests: readonly (readonly [Socket, number])[], timeoutMs: number): boolean {
    const list = Int32Array.from(interests.flatMap(([socket, events]) => [socket.#descriptor, events]));
    return libc().poll(addressOf(list), list.length / 2, timeoutMs) !== 0;
  }

  accept(): Socket {
    return new Socket(libc().accept4(this.#descriptor, null, null, O_NONBLOCK | O_CLOEXEC));
  }

  /** Returns how many bytes were taken, which is 0 while the socket is full. */
  send(bytes: Uint8Array): number {
    return unlessBlocked(libc().send(this.#descriptor, bytes, bytes.length, MSG_NOSIGNAL));
  }

  /** Returns the part of `buffer` that was filled, which is empty while nothing has come. */
  receive(buffer: Uint8Array): Uint8Array {
    return buffer.subarray(0, unlessBlocked(libc().recv(this.#descriptor, buffer, buffer.length, 0)));
  }

  close(): void {
    libc().close(this.#descriptor);
  }
}

function unlessBlocked(result: number): number {
  return result < 0 && libc().errno() === constants.errno.EAGAIN ? 0 : checked(result);
}

/** A sockaddr_in or sockaddr_in6. */
function socketAddress(address: Ipv4 | Ipv6, port: number): Uint8Array {
  const head = Uint8Array.of(addressFamily(address), 0, port >> 8, port);
  const zeros = new Uint8Array(4);
  const bytes = addressBytes(address);
  return Buffer.concat(
    typeof address === "number" ? [head, bytes, zeros, zeros] : [head, zeros, bytes, zeros],
  );
}
