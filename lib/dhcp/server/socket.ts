// The server's UDP port, with the multicast groups of RFC 8415 section 7.1 on each served interface.
import { NatkitError, systemCode } from "../../base/errors.ts";
import type { Ipv6 } from "../../ip/address.ts";
import { UDP_HEADER } from "../../ip/protocol.ts";
import { checked, libc } from "../../os/libc.ts";
import { MessageBuffer } from "../../os/message_socket.ts";
import { CONTROL_HEADER } from "../../os/message_vector.ts";
import { uint32 } from "../../os/netlink.ts";
import { ReadableSet } from "../../os/readable_set.ts";
import { addressBytes } from "../../os/rtnetlink.ts";
import { bindSocket, openUdpDescriptor, readSocketAddress, setOption } from "../../os/socket_calls.ts";
import {
  IPV6_RECVPKTINFO,
  IPV6_V6ONLY,
  SO_MEMINFO,
  SO_RCVBUF,
  SO_REUSEPORT,
  SOL_IPV6,
  SOL_SOCKET,
} from "../../os/socket_constants.ts";
import { attachChooser, attachFilter, DROP, type Filter, KEEP } from "../../os/socket_filter.ts";
import { SERVER_GROUPS, SERVER_PORT } from "../wire/v6_message.ts";
import { renewalFilter } from "./renewal_filter.ts";

const [IPV6_JOIN_GROUP, IPV6_LEAVE_GROUP] = [20, 21];
/** In a sockaddr_in6. */
const PORT_AT = 2;
const SK_MEMINFO_DROPS = 8;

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

/**
 * Two sockets share the port, so that a flood of new clients fills a queue that renewals do not wait in. The kernel
 * gives a unicast to one of them, and a multicast to both, so each also has a filter.
 */
export class ServerSocket {
  readonly #others = openQueue(renewalFilter(UDP_HEADER, DROP, KEEP));
  readonly #renewals = openQueue(renewalFilter(UDP_HEADER, KEEP, DROP));
  readonly #readable = new ReadableSet();
  /** Readable while a request waits. */
  readonly descriptor: number = this.#readable.descriptor;
  readonly #buffer = new MessageBuffer(1 << 16);
  readonly #joined = new Set<number>();
  /** The kernel's last count for `#others`, which includes what its filter has left to `#renewals`. */
  #drops = 0;
  /** Those drops, less the multicast renewals that have been read. */
  #unexplained = 0;
  #overflow = 0;

  constructor() {
    const local = { address: 0n, port: SERVER_PORT };
    try {
      // The first is bound before it may share, so that it fails beside another server.
      bindSocket(this.#others, local);
      for (const queue of [this.#others, this.#renewals]) {
        checked(setOption(queue, SOL_SOCKET, SO_REUSEPORT, 1));
        this.#readable.add(queue);
      }
      bindSocket(this.#renewals, local);
      attachChooser(this.#renewals, renewalFilter(0, 1, 0));
    } catch (cause) {
      this.close();
      if (systemCode(cause) !== "EADDRINUSE" && systemCode(cause) !== "EACCES") throw cause;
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

  /** Both sockets hear the groups on these devices and no others. Returns those on which it cannot. */
  joinOn(devices: readonly number[]): number[] {
    const change = (device: number, name: number): boolean =>
      SERVER_GROUPS.map((group) => Uint8Array.of(...addressBytes(group), ...uint32(device)))
        .every((request) => setOption(this.#others, SOL_IPV6, name, request) === 0);
    for (const device of this.#joined) {
      if (!devices.includes(device) && this.#joined.delete(device)) change(device, IPV6_LEAVE_GROUP);
    }
    for (const device of devices) {
      if (!this.#joined.has(device) && change(device, IPV6_JOIN_GROUP)) this.#joined.add(device);
    }
    return devices.filter((device) => !this.#joined.has(device));
  }

  /** How many messages other than renewals have found their queue full. */
  get overflow(): number {
    return this.#overflow;
  }

  /** Up to `most` from each queue, so that neither can starve the other. */
  *receive(most: number): Generator<Arrival> {
    const drops = dropsOf(this.#others);
    this.#unexplained += (drops - this.#drops) >>> 0;
    this.#drops = drops;
    let count = 0;
    for (let arrival; count < most && (arrival = this.#receiveFrom(this.#renewals)); count++) {
      if (arrival.isMulticast) this.#unexplained--;
      yield arrival;
    }
    if (count < most) this.#overflow = Math.max(this.#overflow, this.#unexplained);
    for (let left = most, arrival; left > 0 && (arrival = this.#receiveFrom(this.#others)); left--) {
      yield arrival;
    }
  }

  close(): void {
    this.#readable.close();
    for (const queue of [this.#others, this.#renewals]) libc().close(queue);
  }

  #receiveFrom(queue: number): Arrival | undefined {
    const buffer = this.#buffer;
    const bytes = buffer.receive(queue);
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
        return buffer.send(queue, answer, CONTROL_HEADER + info.length);
      },
    };
  }
}

function openQueue(filter: Filter): number {
  const socket = openUdpDescriptor(6, [[IPV6_V6ONLY, 1], [IPV6_RECVPKTINFO, 1]]);
  // Requests wait here during each write to the disk.
  setOption(socket, SOL_SOCKET, SO_RCVBUF, 1 << 22);
  attachFilter(socket, filter);
  return socket;
}

/** It wraps at 32 bits. */
function dropsOf(socket: number): number {
  const info = new Uint32Array(SK_MEMINFO_DROPS + 1);
  libc().getsockopt(socket, SOL_SOCKET, SO_MEMINFO, info, Uint32Array.of(info.byteLength));
  return info[SK_MEMINFO_DROPS];
}
