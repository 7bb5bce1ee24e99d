// A UDP socket on every address, which answers from the address it was asked on (IP_PKTINFO).
import { type Address, type Endpoint, type Family, familyOf, isUnicast } from "../ip/endpoint.ts";
import { libc } from "./libc.ts";
import { MessageBuffer } from "./message_socket.ts";
import { CONTROL_HEADER } from "./message_vector.ts";
import { openUdpDescriptor, readAddress, readSocketAddress } from "./socket_calls.ts";
import { IP_PKTINFO, IPV6_FREEBIND, IPV6_RECVPKTINFO, IPV6_V6ONLY } from "./socket_constants.ts";

export interface Arrival {
  /** Valid until the next call. */
  readonly bytes: Uint8Array;
  readonly from: Endpoint;
  /** Undefined for a broadcast or multicast, which has no address to answer from. */
  readonly to: Address | undefined;
}

export class WildcardSocket {
  readonly descriptor: number;
  readonly #family: Family;
  readonly #buffer = new MessageBuffer(1 << 16);

  /** Throws a `SystemError`. */
  constructor(local: Endpoint) {
    this.#family = familyOf(local.address);
    // IPV6_FREEBIND lets a reply come from an address that is ours only by a local route.
    this.descriptor = openUdpDescriptor(
      this.#family,
      this.#family === 4 ? [[IP_PKTINFO, 1]] : [[IPV6_V6ONLY, 1], [IPV6_RECVPKTINFO, 1], [IPV6_FREEBIND, 1]],
      local,
    );
  }

  close(): void {
    libc().close(this.descriptor);
  }

  /** Undefined if nothing waits. */
  receive(): Arrival | undefined {
    const { name, control } = this.#buffer;
    const bytes = this.#buffer.receive(this.descriptor);
    if (bytes === undefined) return undefined;
    const family = this.#family;
    const to = readAddress(control, CONTROL_HEADER + (family === 4 ? 8 : 0), family);
    // For a subnet's broadcast, in_pktinfo's local address differs from the destination.
    const isOwn = family === 4 ? to === readAddress(control, CONTROL_HEADER + 4, 4) : isUnicast(to);
    // Without an interface index, the reply is routed like any other packet.
    control.setUint32(CONTROL_HEADER + (family === 4 ? 0 : 16), 0);
    return { bytes, from: readSocketAddress(name, 0), to: isOwn ? to : undefined };
  }

  /** Sends from the address that the last datagram came to. Returns whether the system took it. */
  reply(bytes: Uint8Array, to: Endpoint): boolean {
    this.#buffer.setPeer(to);
    return this.#buffer.send(this.descriptor, bytes);
  }
}
