// Sockets made by direct system calls, for what `node:net` cannot do: raw ICMP, and a choice of namespace.
import { constants } from "node:os";
import type { Ipv4, Ipv6 } from "../ip/address.ts";
import { familyOf } from "../ip/endpoint.ts";
import { addressOf } from "./ffi.ts";
import { checked, libc, O_CLOEXEC, O_NONBLOCK, SystemError } from "./libc.ts";
import { withoutSignals } from "./signals.ts";
import { bindSocket, connectSocket, openSocket } from "./socket_calls.ts";
import { MSG_NOSIGNAL, SOCK_RAW, SOCK_STREAM } from "./socket_constants.ts";

/** A non-blocking socket. Its methods throw a `SystemError`. */
export class Socket {
  readonly #descriptor: number;

  private constructor(descriptor: number) {
    this.#descriptor = checked(descriptor);
  }

  /** A TCP socket, or with `rawProtocol` a raw one. A TCP connection completes later. */
  static connect(address: Ipv4 | Ipv6, port: number, rawProtocol = 0): Socket {
    const type = rawProtocol === 0 ? SOCK_STREAM : SOCK_RAW;
    return new Socket(openSocket(familyOf(address), type, rawProtocol, (socket) => {
      if (!connectSocket(socket, { address, port })) throw new SystemError(libc().errno());
    }));
  }

  static listen(address: Ipv4 | Ipv6, port: number): Socket {
    return new Socket(openSocket(familyOf(address), SOCK_STREAM, 0, (socket) => {
      bindSocket(socket, { address, port });
      checked(libc().listen(socket, 1));
    }));
  }

  /** Blocks until one of the sockets is ready for its events, and returns false if time runs out first. */
  static wait(interests: readonly (readonly [Socket, number])[], timeoutMs: number): boolean {
    const list = Int32Array.from(interests.flatMap(([socket, events]) => [socket.#descriptor, events]));
    return withoutSignals(() => checked(libc().poll(addressOf(list), list.length / 2, timeoutMs))) > 0;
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
