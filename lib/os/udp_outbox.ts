import { constants } from "node:os";
import { type Endpoint, sameEndpoint } from "../ip/endpoint.ts";
import { DONT_FRAGMENT_MARK, hopLimitOf, type Marks } from "../ip/udp.ts";
import { libc } from "./libc.ts";
import {
  Arena,
  CONTROL_HEADER,
  CONTROL_ITEM,
  Field,
  MESSAGE_BYTES,
  NAME_BYTES,
  VECTOR_BYTES,
} from "./message_vector.ts";
import { setOption } from "./socket_calls.ts";
import { IP_TOS, IP_TTL, IPV6_HOPLIMIT, IPV6_TCLASS, SOL_IP, SOL_IPV6, SOL_UDP } from "./socket_constants.ts";

const MOST_DATAGRAMS = 1024;
const VECTORS = MOST_DATAGRAMS * MESSAGE_BYTES;
const NAMES = VECTORS + MOST_DATAGRAMS * VECTOR_BYTES;
const CONTROLS = NAMES + MOST_DATAGRAMS * NAME_BYTES;
const DATA = CONTROLS + MOST_DATAGRAMS * 3 * CONTROL_ITEM;
const END = DATA + (1 << 20);

export const UDP_SEGMENT = 103;
/** 40 segments of this size fit one send, and each fits an Ethernet packet in either family. */
const LARGEST_SEGMENT = 1452;
const MOST_SEGMENTS = 40;

const IP_MTU_DISCOVER = 10;
const IP_PMTUDISC_DO = 2;
const IPV6_DONTFRAG = 62;

/** Datagrams of one size for one destination, which the kernel takes down its stack as one packet. */
interface Run {
  readonly to: Endpoint;
  readonly marks: Marks;
  readonly size: number;
  /** Where each is in the arena. */
  readonly starts: number[];
}

/** A socket, as the outbox sees it. */
export interface Sender {
  readonly descriptor: number;
  runs: Run[];
}

/** Sets or clears DF, or its IPv6 equivalent, for what a socket sends from now on. */
export function setDontFragment(socket: number, isIpv4: boolean, isSet: boolean): void {
  if (isIpv4) setOption(socket, SOL_IP, IP_MTU_DISCOVER, isSet ? IP_PMTUDISC_DO : 0);
  else setOption(socket, SOL_IPV6, IPV6_DONTFRAG, isSet ? 1 : 0);
}

/** Collects datagrams, and sends each socket's with one system call. Each socket's order is kept. */
export class UdpOutbox {
  readonly #arena = new Arena(END);
  readonly #sendmmsg = libc().sendmmsg;
  readonly #mostSegments: number;
  readonly #failed: (datagrams: number) => void;
  readonly #needsFlush: (() => void) | undefined;
  #senders: Sender[] = [];
  #datagrams = 0;
  #end = DATA;

  constructor(canSegment: boolean, failed: (datagrams: number) => void, needsFlush?: () => void) {
    this.#needsFlush = needsFlush;
    this.#mostSegments = canSegment ? MOST_SEGMENTS : 1;
    this.#failed = failed;
  }

  get isEmpty(): boolean {
    return this.#datagrams === 0;
  }

  add(sender: Sender, to: Endpoint, head: Uint8Array | undefined, body: Uint8Array, marks: Marks): void {
    const size = (head?.length ?? 0) + body.length;
    if (this.#datagrams === MOST_DATAGRAMS || this.#end + size > END) this.flush();
    const start = this.#end;
    if (head) this.#arena.bytes.set(head, start);
    this.#arena.bytes.set(body, start + size - body.length);
    this.#end += size;
    if (this.#datagrams++ === 0) this.#needsFlush?.();

    const last = sender.runs.at(-1);
    if (last === undefined) this.#senders.push(sender);
    const joins = last !== undefined && last.size === size && size > 0 && size <= LARGEST_SEGMENT &&
      last.marks === marks && last.starts.length < this.#mostSegments && sameEndpoint(last.to, to);
    if (joins) last.starts.push(start);
    else sender.runs.push({ to, marks, size, starts: [start] });
  }

  flush(): void {
    for (const sender of this.#senders) this.flushOne(sender);
    this.#senders = [];
    this.#datagrams = 0;
    this.#end = DATA;
  }

  flushOne(sender: Sender): void {
    const { descriptor, runs } = sender;
    sender.runs = [];
    // DF is an option of the socket, not of a message, so it is set round each stretch that has it.
    for (let first = 0, end = 0; first < runs.length; first = end) {
      const df = runs[first].marks & DONT_FRAGMENT_MARK;
      while (end < runs.length && (runs[end].marks & DONT_FRAGMENT_MARK) === df) end++;
      const isIpv4 = typeof runs[first].to.address === "number";
      if (df) setDontFragment(descriptor, isIpv4, true);
      this.#send(descriptor, runs, first, end);
      if (df) setDontFragment(descriptor, isIpv4, false);
    }
  }

  #send(socket: number, runs: readonly Run[], first: number, end: number): void {
    this.#lay(runs, first, end);
    let retried = -1;
    for (let next = first, laidFrom = first; next < end;) {
      const sent = this.#sendmmsg(
        socket,
        this.#arena.address + (next - laidFrom) * MESSAGE_BYTES,
        end - next,
        0,
      );
      if (sent > 0) {
        next += sent;
        continue;
      }
      const errno = libc().errno();
      const run = runs[next];
      if (run.starts.length > 1 && errno !== constants.errno.EAGAIN) {
        // The path may be too narrow for a segment, or its device unable to take a merged packet.
        this.#send(socket, run.starts.map((start) => ({ ...run, starts: [start] })), 0, run.starts.length);
        this.#lay(runs, laidFrom = ++next, end);
      } else if (retried !== next && errno !== constants.errno.EAGAIN && errno !== constants.errno.EMSGSIZE) {
        // An ICMP error about an earlier datagram fails the next send, whichever peer that is for.
        retried = next;
      } else {
        this.#failed(run.starts.length);
        next++;
      }
    }
  }

  /** Writes the message headers of these runs, from the start of the arena. */
  #lay(runs: readonly Run[], first: number, end: number): void {
    const arena = this.#arena;
    let vector = VECTORS;
    for (let index = 0; index < end - first; index++) {
      const { to, marks, size, starts } = runs[first + index];
      const message = index * MESSAGE_BYTES;
      const name = NAMES + index * NAME_BYTES;
      arena.setPointer(message + Field.name, name);
      arena.setInt(message + Field.nameLength, arena.setEndpoint(name, to));
      arena.setPointer(message + Field.vectors, vector);
      arena.setInt(message + Field.vectorCount, starts.length);
      for (const start of starts) {
        arena.setPointer(vector, start);
        arena.setInt(vector + 8, size);
        vector += VECTOR_BYTES;
      }

      const control = CONTROLS + index * 3 * CONTROL_ITEM;
      const isIpv4 = typeof to.address === "number";
      const level = isIpv4 ? SOL_IP : SOL_IPV6;
      let at = control;
      if (starts.length > 1) at = this.#control(at, SOL_UDP, UDP_SEGMENT, size, 2);
      if (marks & 0xff) at = this.#control(at, level, isIpv4 ? IP_TOS : IPV6_TCLASS, marks & 0xff, 4);
      if (hopLimitOf(marks) > 0) {
        at = this.#control(at, level, isIpv4 ? IP_TTL : IPV6_HOPLIMIT, hopLimitOf(marks), 4);
      }
      arena.setPointer(message + Field.control, control);
      arena.setInt(message + Field.controlLength, at - control);
    }
  }

  #control(at: number, level: number, type: number, value: number, valueBytes: number): number {
    const arena = this.#arena;
    arena.setInt(at, CONTROL_HEADER + valueBytes);
    arena.setInt(at + 8, level);
    arena.setInt(at + 12, type);
    arena.setInt(at + CONTROL_HEADER, value);
    return at + CONTROL_ITEM;
  }
}
