// The server's UDP port, with the multicast groups of RFC 8415 section 7.1 on each served interface.
import { NatkitError, systemCode } from "../../base/errors.ts";
import { type Ipv6, parseIpv6 } from "../../ip/address.ts";
import { checked, libc } from "../../os/libc.ts";
import { CONTROL_DATA, MessageBuffer, openUdpDescriptor, readAddress } from "../../os/message_socket.ts";
import { SOL_SOCKET } from "../../os/message_vector.ts";
import { uint32 } from "../../os/netlink.ts";
import { addressBytes } from "../../os/rtnetlink.ts";
import { setOption } from "../../os/udp_outbox.ts";
import { ALL_SERVERS_ON_LINK, SERVER_PORT } from "../wire/v6_message.ts";

const [SOL_IPV6, IPV6_JOIN_GROUP, IPV6_LEAVE_GROUP, IPV6_V6ONLY, IPV6_RECVPKTINFO] = [41, 20, 21, 26, 49];
const SO_RCVBUF = 8;
const GROUPS = [ALL_SERVERS_ON_LINK, "ff05::1:3"].map(parseIpv6);

export interface Arrival {
  /** Valid until the socket is used again. */
  readonly bytes: Uint8Array;
  readonly device: number;
  readonly source: Ipv6;
  readonly isMulticast: boolean;
  /** Answers later, from the address that was asked. Returns whether the system took it. */
  answer(bytes: Uint8Array): boolean;
}

export class ServerSocket {
  readonly descriptor: number = openUdpDescriptor(6, [[IPV6_V6ONLY, 1], [IPV6_RECVPKTINFO, 1]]);
  readonly #buffer = new MessageBuffer(1 << 16);
  readonly #joined = new Set<number>();

  constructor() {
    // Requests wait here during each write to the disk.
    setOption(this.descriptor, SOL_SOCKET, SO_RCVBUF, 1 << 22);
    this.#buffer.setPeer({ address: 0n, port: SERVER_PORT });
    try {
      checked(libc().bind(this.descriptor, this.#buffer.name, this.#buffer.name.byteLength));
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
      GROUPS.map((group) => Uint8Array.of(...addressBytes(group), ...uint32(device)))
        .every((request) =>
          libc().setsockopt(this.descriptor, SOL_IPV6, name, request, request.length) === 0
        );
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
    const [sender, info] = [name.slice(), control.slice(CONTROL_DATA, CONTROL_DATA + 20)];
    const isMulticast = info[0] === 0xff;
    // The kernel then picks an address on the same interface. An answer to a unicast is routed like any packet.
    if (isMulticast) info.fill(0, 0, 16);
    else if (info[0] !== 0xfe) info.fill(0, 16);
    return {
      bytes,
      device: buffer.control.getUint32(CONTROL_DATA + 16, true),
      source: BigInt(readAddress(buffer.name, 8, 6)),
      isMulticast,
      answer: (answer) => {
        name.set(sender);
        control.set(info, CONTROL_DATA);
        return buffer.send(this.descriptor, answer, CONTROL_DATA + info.length);
      },
    };
  }

  close(): void {
    libc().close(this.descriptor);
  }
}
