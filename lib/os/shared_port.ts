// A UDP port on one IPv6 link that another program may hold. A raw socket gets a copy of each datagram, where a
// second UDP socket would take some away from the first.
import { NatkitError, systemCode } from "../base/errors.ts";
import type { Address, Endpoint } from "../ip/endpoint.ts";
import { UDP, UDP_HEADER } from "../ip/protocol.ts";
import { checked, libc, O_CLOEXEC } from "./libc.ts";
import { MessageBuffer } from "./message_socket.ts";
import {
  bindSocket,
  connectSocket,
  localEndpointOf,
  openSocket,
  openUdpDescriptor,
  setOption,
} from "./socket_calls.ts";
import {
  AF_INET6,
  IPV6_CHECKSUM,
  SO_BINDTOIFINDEX,
  SO_RCVBUF,
  SOCK_DGRAM,
  SOCK_RAW,
  SOL_IPV6,
  SOL_SOCKET,
} from "./socket_constants.ts";
import { attachFilter, DROP, finish, jumpIfEqual, KEEP, load } from "./socket_filter.ts";

const [DESTINATION_PORT_AT, CHECKSUM_AT] = [2, 6];
const DROP_ALL = finish(DROP);

/** Non-blocking, for a caller that polls it. */
export class SharedPort {
  readonly #port: number;
  readonly #descriptor: number;
  readonly #inbox = new MessageBuffer(0xffff);
  readonly #outbox = new MessageBuffer(0xffff);
  #holder: number | undefined;

  /** It hears nothing before `moveTo`. */
  constructor(port: number) {
    this.#port = port;
    try {
      this.#descriptor = openSocket(6, SOCK_RAW, UDP);
    } catch (cause) {
      if (systemCode(cause) !== "EPERM") throw cause;
      const remedy = "Run it as root (sudo), or with the capabilities CAP_NET_RAW and CAP_NET_BIND_SERVICE.";
      throw new NatkitError("permission", `cannot use UDP port ${port}: not permitted`, remedy, { cause });
    }
    attachFilter(this.#descriptor, DROP_ALL);
    checked(setOption(this.#descriptor, SOL_IPV6, IPV6_CHECKSUM, CHECKSUM_AT));
    // In a flood, the datagram that matters must find room while the caller waits for the CPU.
    setOption(this.#descriptor, SOL_SOCKET, SO_RCVBUF, 1 << 22);
  }

  /** Uses the link with this index from now on. Throws a `SystemError`. */
  moveTo(device: number): void {
    checked(setOption(this.#descriptor, SOL_SOCKET, SO_BINDTOIFINDEX, device));
    while (this.receive());
    const isWanted = [...load(2, DESTINATION_PORT_AT), ...jumpIfEqual(this.#port, "wanted")];
    attachFilter(this.#descriptor, [...isWanted, ...DROP_ALL, "wanted", ...finish(KEEP)]);
  }

  /** Keeps other programs from binding the port on that link. Returns false if one already has. */
  claim(device: number): boolean {
    this.#letGo();
    const holder = this.#holder = openUdpDescriptor(6, []);
    try {
      attachFilter(holder, DROP_ALL);
      checked(setOption(holder, SOL_SOCKET, SO_BINDTOIFINDEX, device));
      bindSocket(holder, { address: 0n, port: this.#port });
      return true;
    } catch (error) {
      this.#letGo();
      if (systemCode(error) === "EADDRINUSE") return false;
      throw error;
    }
  }

  /** Returns whether the system took it. The kernel fills in the checksum. */
  send(payload: Uint8Array, { address, port }: Endpoint): boolean {
    const datagram = new Uint8Array(UDP_HEADER + payload.length);
    const header = new DataView(datagram.buffer);
    [this.#port, port, datagram.length].forEach((field, index) => header.setUint16(2 * index, field));
    datagram.set(payload, UDP_HEADER);
    this.#outbox.setPeer({ address, port: 0 });
    return this.#outbox.send(this.#descriptor, datagram);
  }

  /** The address that `send` would send from on that link, if there is a route and a descriptor to ask with. */
  sourceFor(peer: Endpoint, device: number): Address | undefined {
    const trial = libc().socket(AF_INET6, SOCK_DGRAM | O_CLOEXEC, 0);
    if (trial < 0) return undefined;
    const isRouted = setOption(trial, SOL_SOCKET, SO_BINDTOIFINDEX, device) === 0 &&
      connectSocket(trial, peer);
    const source = isRouted ? localEndpointOf(trial)?.address : undefined;
    libc().close(trial);
    return source;
  }

  /** The next payload, valid until the next call. The kernel has checked its checksum. */
  receive(): Uint8Array | undefined {
    return this.#inbox.receive(this.#descriptor)?.subarray(UDP_HEADER);
  }

  close(): void {
    this.#letGo();
    libc().close(this.#descriptor);
  }

  #letGo(): void {
    if (this.#holder !== undefined) libc().close(this.#holder);
    this.#holder = undefined;
  }
}
