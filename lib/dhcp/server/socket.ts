// The server's UDP port, with the multicast groups of RFC 8415 section 7.1 on each served interface.
import { NatkitError, systemCode } from "../../base/errors.ts";
import type { Ipv6 } from "../../ip/address.ts";
import { libc } from "../../os/libc.ts";
import { MessageBuffer } from "../../os/message_socket.ts";
import { CONTROL_HEADER } from "../../os/message_vector.ts";
import { uint32 } from "../../os/netlink.ts";
import { addressBytes } from "../../os/rtnetlink.ts";
import { bindSocket, openUdpDescriptor, readSocketAddress, setOption } from "../../os/socket_calls.ts";
import { IPV6_RECVPKTINFO, IPV6_V6ONLY, SO_RCVBUF, SOL_IPV6, SOL_SOCKET } from "../../os/socket_constants.ts";
import { SERVER_GROUPS, SERVER_PORT } from "../wire/v6_message.ts";

const [IPV6_JOIN_GROUP, IPV6_LEAVE_GROUP] = [20, 21];
/** In a sockaddr_in6. */
const PORT_AT = 2;

export interface Arrival {
  /** Valid until the socket is used again. */
  readonly bytes: Uint8Array;
  readonly device: number;
  readonly source: Ipv6;
  readonly port: number;
  readonly isMulticast: boolean;
  /** Answers later, from the address that was asked. Returns whether the system took it. */
  answer(bytes: Uint8Array, port: number): boolean;
}

export class ServerSocket {
  readonly descriptor: number = openUdpDescriptor(6, [[IPV6_V6ONLY, 1], [IPV6_RECVPKTINFO, 1]]);
  readonly #buffer = new MessageBuffer(1 << 16);
  readonly #joined = new Set<number>();

  constructor() {
    // Requests wait here during each write to the disk.
    setOption(this.descriptor, SOL_SOCKET, SO_RCVBUF, 1 << 22);
    try {
      bindSocket(this.descriptor, { address: 0n, port: SERVER_PORT });
    } catch (cause) {
      this.close();
      throw systemCode(cause) === "EADDRINUSE"
        ? new NatkitError(
          "in-use",
          `UDP port ${SERVER_PORT} is in use`,
          "Stop the other DHCPv6 server or relay.",
          { cause },
        )
        : new NatkitError(
          "permission",
          `cannot listen on UDP port ${SERVER_PORT}`,
          "Run it as root (sudo).",
          { cause },
        );
    }
  }

  /** Hears the groups on these devices and no others. Returns those on which it cannot. */
  joinOn(devices: readonly number[]): number[] {
    const change = (device: number, name: number): boolean =>
      SERVER_GROUPS.map((group) => Uint8Array.of(...addressBytes(group), ...uint32(device)))
        .every((request) => setOption(this.descriptor, SOL_IPV6, name, request) === 0);
    for (const device of this.#joined) {
      if (!devices.includes(device) && this.#joined.delete(device)) change(device, IPV6_LEAVE_GROUP);
    }
    for (const device of devices) {
      if (!this.#joined.has(device) && change(device, IPV6_JOIN_GROUP)) this.#joined.add(device);
    }
    return devices.filter((device) => !this.#joined.has(device));
  }

  receive(): Arrival | undefined {
    const buffer = this.#buffer;
    const bytes = buffer.receive(this.descriptor);
    if (bytes === undefined) return undefined;
    const [name, control] = [new Uint8Array(buffer.name.buffer), new Uint8Array(buffer.control.buffer)];
    const [sender, info] = [name.slice(), control.slice(CONTROL_HEADER, CONTROL_HEADER + 20)];
    const { address, port } = readSocketAddress(buffer.name, 0);
    const isMulticast = info[0] === 0xff;
    // The kernel then picks an address on the same interface. An answer to a unicast is routed like any packet.
    if (isMulticast) info.fill(0, 0, 16);
    else if (info[0] !== 0xfe) info.fill(0, 16);
    return {
      bytes,
      device: buffer.control.getUint32(CONTROL_HEADER + 16, true),
      source: BigInt(address),
      port,
      isMulticast,
      answer: (answer, port) => {
        name.set(sender);
        buffer.name.setUint16(PORT_AT, port);
        control.set(info, CONTROL_HEADER);
        return buffer.send(this.descriptor, answer, CONTROL_HEADER + info.length);
      },
    };
  }

  close(): void {
    libc().close(this.descriptor);
  }
}
