// Requests to the kernel's routing netlink (netlink(7), rtnetlink(7)).
import { Buffer } from "node:buffer";
import { cString } from "./ffi.ts";
import { checked, libc, O_CLOEXEC, SystemError } from "./libc.ts";

const AF_NETLINK = 16;
const SOCK_RAW = 3;
const SOL_NETLINK = 270;
const NETLINK_CAP_ACK = 10;
const NLMSG_ERROR = 2;
const NLM_F_REQUEST = 1;
const NLM_F_ACK = 4;
export const NLM_F_EXCL = 0x200;
export const NLM_F_CREATE = 0x400;
export const NLM_F_APPEND = 0x800;

const MESSAGE_HEADER = 16;
/** Few enough that their acknowledgements fit the socket's receive buffer. */
const BATCH = 64;

export interface Request {
  readonly type: number;
  readonly flags: number;
  readonly parts: readonly Uint8Array[];
}

export function uint32(...values: number[]): Uint8Array {
  return new Uint8Array(Uint32Array.from(values).buffer);
}

/** A type-length-value attribute, padded. Its content may be further attributes. */
export function attribute(type: number, ...content: (Uint8Array | string)[]): Uint8Array {
  const body = Buffer.concat(content.map((part) => typeof part === "string" ? cString(part) : part));
  return Buffer.concat([uint32((type << 16) | (4 + body.length)), body, new Uint8Array(-body.length & 3)]);
}

/** A socket to the network namespace that its thread is in when it is made. */
export class Netlink {
  readonly #socket: number;
  readonly #reply = new DataView(new ArrayBuffer(8192));

  constructor() {
    this.#socket = checked(libc().socket(AF_NETLINK, SOCK_RAW | O_CLOEXEC, 0));
    // Keeps refusals short. A kernel without the option merely echoes the request too.
    libc().setsockopt(this.#socket, SOL_NETLINK, NETLINK_CAP_ACK, uint32(1), 4);
  }

  /** Sends one request, and throws a `SystemError` if the kernel refuses it. */
  request(request: Request): void {
    const [errno] = this.#exchange([request]);
    if (errno !== 0) throw new SystemError(errno);
  }

  /** Sends a request for every item, and returns the `errno` of each that the kernel refused. */
  requestEach<Item>(items: readonly Item[], toRequest: (item: Item) => Request): Map<Item, number> {
    const refused = new Map<Item, number>();
    for (let first = 0; first < items.length; first += BATCH) {
      this.#exchange(items.slice(first, first + BATCH).map(toRequest)).forEach((errno, index) => {
        if (errno !== 0) refused.set(items[first + index], errno);
      });
    }
    return refused;
  }

  close(): void {
    libc().close(this.#socket);
  }

  #exchange(requests: readonly Request[]): number[] {
    const bytes = Buffer.concat(requests.flatMap(({ type, flags, parts }, sequence) => {
      const length = parts.reduce((total, part) => total + part.length, MESSAGE_HEADER);
      return [uint32(length, ((flags | NLM_F_REQUEST | NLM_F_ACK) << 16) | type, sequence, 0), ...parts];
    }));
    checked(libc().send(this.#socket, bytes, bytes.length, 0));
    // The kernel has answered by the time `send` returns: one datagram for each request, in order.
    return requests.map(() => {
      const reply = this.#reply;
      checked(libc().recv(this.#socket, reply, reply.byteLength, 0));
      if (reply.getUint16(4, true) !== NLMSG_ERROR) throw new Error("netlink sent no acknowledgement");
      return Math.abs(reply.getInt32(MESSAGE_HEADER, true));
    });
  }
}
