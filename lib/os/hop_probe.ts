// Finds a router on the path without privileges: Linux reports its ICMP error on the socket (IP_RECVERR).
import type { Ipv4 } from "../ip/address.ts";
import { libc } from "./libc.ts";
import { MessageBuffer } from "./message_socket.ts";
import { CONTROL_HEADER } from "./message_vector.ts";
import { connectSocket, openUdpDescriptor } from "./socket_calls.ts";
import { IP_RECVERR, IP_TTL, MSG_ERRQUEUE } from "./socket_constants.ts";

const SO_EE_ORIGIN_ICMP = 2;
const TIME_EXCEEDED = 11;

/** A socket whose datagrams to one destination run out of time after `hops` routers. */
export class HopProbe {
  readonly #buffer = new MessageBuffer(1500);
  readonly #descriptor: number;

  constructor(address: Ipv4, port: number, hops: number) {
    this.#descriptor = openUdpDescriptor(4, [[IP_TTL, hops], [IP_RECVERR, 1]]);
    connectSocket(this.#descriptor, { address, port });
  }

  send(bytes: Uint8Array): void {
    libc().send(this.#descriptor, bytes, bytes.length, 0);
  }

  /** The router that reported, `end` if the path ends sooner, or undefined while nothing has come. */
  poll(): Ipv4 | "end" | undefined {
    if (!this.#buffer.receive(this.#descriptor, MSG_ERRQUEUE)) {
      return this.#buffer.receive(this.#descriptor) && "end";
    }
    // A sock_extended_err, then the sockaddr_in of the sender.
    const { control } = this.#buffer;
    const isRouter = control.getUint8(CONTROL_HEADER + 4) === SO_EE_ORIGIN_ICMP &&
      control.getUint8(CONTROL_HEADER + 5) === TIME_EXCEEDED;
    return isRouter ? control.getUint32(CONTROL_HEADER + 20) : "end";
  }

  close(): void {
    libc().close(this.#descriptor);
  }
}
