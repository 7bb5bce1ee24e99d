// Requests to the kernel by netlink (netlink(7), rtnetlink(7)).
import { Buffer } from "node:buffer";
import { constants } from "node:os";
import { cString } from "./ffi.ts";
import { checked, libc, O_CLOEXEC, SystemError } from "./libc.ts";
import { AF_NETLINK, SOCK_RAW } from "./socket_constants.ts";
import { attachFilter, type Filter } from "./socket_filter.ts";

const NETLINK_ROUTE = 0;
const SOL_NETLINK = 270;
const NETLINK_CAP_ACK = 10;
const NETLINK_GET_STRICT_CHK = 12;
const NLMSG_ERROR = 2;
const NLMSG_DONE = 3;
const MSG_DONTWAIT = 0x40;
const NLM_F_REQUEST = 1;
export const NLM_F_ACK = 4;
const NLM_F_DUMP_INTR = 0x10;
export const NLM_F_DUMP = 0x300;
export const NLM_F_REPLACE = 0x100;
export const NLM_F_EXCL = 0x200;
export const NLM_F_CREATE = 0x400;
export const NLM_F_APPEND = 0x800;

const MESSAGE_HEADER = 16;
/** Few enough that their acknowledgements fit the socket's receive buffer. */
const BATCH = 64;
const MOST_DRAINED = 4096;
const DUMP_ATTEMPTS = 5;

export interface Request {
  readonly type: number;
  readonly flags: number;
  readonly parts: readonly Uint8Array[];
}

/** A message from the kernel. Its body is valid until the socket is read again. */
export interface Message {
  readonly type: number;
  readonly flags: number;
  readonly body: Uint8Array;
}

export function uint32(...values: number[]): Uint8Array {
  return new Uint8Array(Uint32Array.from(values).buffer);
}

/** A type-length-value attribute, padded. Its content may be further attributes. */
export function attribute(type: number, ...content: (Uint8Array | string)[]): Uint8Array {
  const body = Buffer.concat(content.map((part) => typeof part === "string" ? cString(part) : part));
  return Buffer.concat([uint32((type << 16) | (4 + body.length)), body, new Uint8Array(-body.length & 3)]);
}

export function parseAttributes(bytes: Uint8Array): Map<number, Uint8Array> {
  const attributes = new Map<number, Uint8Array>();
  for (let at = 0; at + 4 <= bytes.length;) {
    const length = Math.max(4, bytes[at] | bytes[at + 1] << 8);
    // The top two bits of the type are flags.
    attributes.set((bytes[at + 2] | bytes[at + 3] << 8) & 0x3fff, bytes.subarray(at + 4, at + length));
    at += (length + 3) & ~3;
  }
  return attributes;
}

export interface NetlinkOptions {
  readonly protocol?: number;
  /** A mask of the multicast groups to join. The socket is then for `drain` alone. */
  readonly groups?: number;
  /** Keeps notifications out of the socket. It sees each from its netlink header on. */
  readonly filter?: Filter;
  /** Linux 4.20 and later then leave out of a dump what does not match its header. */
  readonly filtersDumps?: boolean;
}

/** A socket to the network namespace that its thread is in when it is made. */
export class Netlink {
  readonly #socket: number;
  readonly #reply = new DataView(new ArrayBuffer(65536));

  constructor({ protocol = NETLINK_ROUTE, groups = 0, filter, filtersDumps }: NetlinkOptions = {}) {
    this.#socket = checked(libc().socket(AF_NETLINK, SOCK_RAW | O_CLOEXEC, protocol));
    // Keeps refusals short. A kernel without the option merely echoes the request too.
    libc().setsockopt(this.#socket, SOL_NETLINK, NETLINK_CAP_ACK, uint32(1), 4);
    if (filtersDumps) libc().setsockopt(this.#socket, SOL_NETLINK, NETLINK_GET_STRICT_CHK, uint32(1), 4);
    if (filter) attachFilter(this.#socket, filter);
    if (groups !== 0) checked(libc().bind(this.#socket, uint32(AF_NETLINK, 0, groups), 12));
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

  /**
   * Asks for every object of a kind, and returns those that `parse` makes something of. A dump during which
   * the objects changed may have missed some, and is repeated.
   */
  dump<Item>(type: number, header: Uint8Array, parse: (message: Message) => Item | undefined): Item[] {
    for (let attempt = 1;; attempt++) {
      const { items, flags } = this.#ask({ type, flags: NLM_F_DUMP, parts: [header] }, parse);
      if (!(flags & NLM_F_DUMP_INTR) || attempt === DUMP_ATTEMPTS) return items;
    }
  }

  /** The same, once, for any request that is a dump or asks to be acknowledged. */
  query<Item>(request: Request, parse: (message: Message) => Item | undefined): Item[] {
    return this.#ask(request, parse).items;
  }

  /** Takes the notifications that are waiting. Returns false if the kernel had to discard some. */
  drain(take: (message: Message) => void): boolean {
    let isComplete = true;
    for (let datagram = 0; datagram < MOST_DRAINED; datagram++) {
      const length = this.#receive(MSG_DONTWAIT);
      if (length >= 0) { for (const message of this.#messages(length)) take(message); }
      else if (libc().errno() === constants.errno.ENOBUFS) isComplete = false;
      else break;
    }
    return isComplete;
  }

  close(): void {
    libc().close(this.#socket);
  }

  /** `flags` has those of every message of the answer. */
  #ask<Item>(
    request: Request,
    parse: (message: Message) => Item | undefined,
  ): { items: Item[]; flags: number } {
    this.#send([request], 0);
    const answer = { items: [] as Item[], flags: 0 };
    while (true) {
      for (const message of this.#messages(checked(this.#receive(0)))) {
        answer.flags |= message.flags;
        if (message.type === NLMSG_DONE || message.type === NLMSG_ERROR) {
          const errno = -Buffer.from(message.body).readInt32LE();
          if (errno !== 0) throw new SystemError(errno);
          return answer;
        }
        const item = parse(message);
        if (item !== undefined) answer.items.push(item);
      }
    }
  }

  #receive(flags: number): number {
    return libc().recv(this.#socket, this.#reply, this.#reply.byteLength, flags);
  }

  *#messages(length: number): Generator<Message> {
    const reply = this.#reply;
    for (let at = 0; at < length; at += (reply.getUint32(at, true) + 3) & ~3) {
      // A message too long for the buffer arrives cut short, but still states its whole length.
      const size = Math.min(reply.getUint32(at, true), length - at);
      const body = new Uint8Array(reply.buffer, at + MESSAGE_HEADER, size - MESSAGE_HEADER);
      yield { type: reply.getUint16(at + 4, true), flags: reply.getUint16(at + 6, true), body };
    }
  }

  #send(requests: readonly Request[], commonFlags: number): void {
    // An exchange that threw may have left answers, which must not be taken for this one's.
    this.drain(() => {});
    const bytes = Buffer.concat(requests.flatMap(({ type, flags, parts }, sequence) => {
      const length = parts.reduce((total, part) => total + part.length, MESSAGE_HEADER);
      return [uint32(length, ((flags | NLM_F_REQUEST | commonFlags) << 16) | type, sequence, 0), ...parts];
    }));
    checked(libc().send(this.#socket, bytes, bytes.length, 0));
  }

  #exchange(requests: readonly Request[]): number[] {
    this.#send(requests, NLM_F_ACK);
    // The kernel has answered by the time `send` returns: one datagram for each request, in order.
    return requests.map(() => {
      const reply = this.#reply;
      checked(this.#receive(0));
      if (reply.getUint16(4, true) !== NLMSG_ERROR) throw new Error("netlink sent no acknowledgement");
      return Math.abs(reply.getInt32(MESSAGE_HEADER, true));
    });
  }
}

/** Lends `action` a socket of its own. */
export function withNetlink<T>(action: (netlink: Netlink) => T): T {
  const netlink = new Netlink();
  try {
    return action(netlink);
  } finally {
    netlink.close();
  }
}
