// UDP on Linux by epoll, recvmmsg and sendmmsg, with the IP header fields and ICMP errors that
// `node:dgram` hides.
import process from "node:process";
import { type Endpoint, familyOf } from "../ip/endpoint.ts";
import type { Marks, UdpNetwork, UdpReceiver, UdpSocket } from "../ip/udp.ts";
import { checked, libc, O_CLOEXEC } from "./libc.ts";
import { Arena } from "./message_vector.ts";
import { bindSocket, openSocket, setOption } from "./socket_calls.ts";
import {
  EPOLL_CTL_ADD,
  EPOLLIN,
  IP_RECVERR,
  IPV6_RECVHOPLIMIT,
  IPV6_V6ONLY,
  SO_RCVBUF,
  SO_REUSEPORT,
  SO_SNDBUF,
  SOCK_DGRAM,
  SOL_IP,
  SOL_IPV6,
  SOL_SOCKET,
  SOL_UDP,
} from "./socket_constants.ts";
import { INBOX_BATCH, IPV6_RECVERR, UdpInbox } from "./udp_inbox.ts";
import { type Sender, setDontFragment, UDP_SEGMENT, UdpOutbox } from "./udp_outbox.ts";
import { LISTENER_BUFFER_BYTES } from "./udp_portable.ts";

const [IP_RECVTTL, IP_RECVTOS] = [12, 13];
const IPV6_RECVTCLASS = 66;
const UDP_GRO = 104;

const EPOLLERR = 8;
/** struct epoll_event is packed on x86-64 only. */
const [EVENT_BYTES, EVENT_DATA] = process.arch === "x64" ? [12, 4] : [16, 8];
const MOST_EVENTS = 256;
/** A listener stands for many clients, so it gets more batches a round than a relay socket. */
const LISTENER_BATCHES = 8;

// Offsets in the scratch arena.
const NEW_EVENT = 0;
const EVENTS = NEW_EVENT + 16;

class BatchedSocket implements UdpSocket, Sender {
  readonly descriptor: number;
  readonly receiver: UdpReceiver;
  readonly batches: number;
  runs: Sender["runs"] = [];
  readonly #outbox: UdpOutbox;
  readonly #table: (BatchedSocket | undefined)[];

  constructor(
    descriptor: number,
    receiver: UdpReceiver,
    batches: number,
    outbox: UdpOutbox,
    table: (BatchedSocket | undefined)[],
  ) {
    this.descriptor = descriptor;
    this.receiver = receiver;
    this.batches = batches;
    this.#outbox = outbox;
    this.#table = table;
    table[descriptor] = this;
  }

  send(to: Endpoint, head: Uint8Array | undefined, body: Uint8Array, marks: Marks): void {
    if (this.#table[this.descriptor] === this) this.#outbox.add(this, to, head, body, marks);
  }

  close(): void {
    if (this.#table[this.descriptor] !== this) return;
    this.#outbox.flushOne(this);
    this.#table[this.descriptor] = undefined;
    libc().close(this.descriptor);
  }
}

/** One thread's sockets. Nothing is received, and nothing leaves, but through `pump` and `flush`. */
export class BatchedUdp implements UdpNetwork {
  readonly controlsHeaders = true;
  /** Readable while `pump` has work. */
  readonly epoll: number = checked(libc("the batched datapath").epoll_create1(O_CLOEXEC));
  readonly #arena = new Arena(EVENTS + MOST_EVENTS * EVENT_BYTES);
  readonly #inbox = new UdpInbox();
  readonly #outbox: UdpOutbox;
  /** By descriptor. */
  readonly #sockets: (BatchedSocket | undefined)[] = [];

  readonly #watched = new Map<number, () => void>();

  /** `needsFlush` is for a thread that also sends outside `pump`: it is called when the outbox stops being empty. */
  constructor(sendFailed: (datagrams: number) => void, needsFlush?: () => void) {
    // Before Linux 4.18 the kernel would ignore the segment size, and send a run as one datagram.
    const probe = openSocket(4, SOCK_DGRAM);
    this.#outbox = new UdpOutbox(setOption(probe, SOL_UDP, UDP_SEGMENT, 0) === 0, sendFailed, needsFlush);
    libc().close(probe);
  }

  // deno-lint-ignore require-await -- a failure must reject, as the portable sockets' does.
  async bind(local: Endpoint, receiver: UdpReceiver, role: "listener" | "relay"): Promise<UdpSocket> {
    const descriptor = openSocket(familyOf(local.address), SOCK_DGRAM, 0, (socket) => {
      const isIpv4 = typeof local.address === "number";
      const level = isIpv4 ? SOL_IP : SOL_IPV6;
      if (role === "listener") {
        checked(setOption(socket, SOL_SOCKET, SO_REUSEPORT, 1));
        for (const buffer of [SO_SNDBUF, SO_RCVBUF]) {
          setOption(socket, SOL_SOCKET, buffer, LISTENER_BUFFER_BYTES);
        }
      }
      for (
        const name of isIpv4 ? [IP_RECVTOS, IP_RECVTTL] : [IPV6_V6ONLY, IPV6_RECVTCLASS, IPV6_RECVHOPLIMIT]
      ) {
        checked(setOption(socket, level, name, 1));
      }
      if (receiver.icmpError) checked(setOption(socket, level, isIpv4 ? IP_RECVERR : IPV6_RECVERR, 1));
      if (isIpv4) setDontFragment(socket, isIpv4, false);
      setOption(socket, SOL_UDP, UDP_GRO, 1);
      bindSocket(socket, local);
      this.#register(socket);
    });
    return new BatchedSocket(
      descriptor,
      receiver,
      role === "listener" ? LISTENER_BATCHES : 1,
      this.#outbox,
      this.#sockets,
    );
  }

  /** Makes `wait` return, and `pump` call `onReadable`, while this other descriptor is readable. */
  watch(descriptor: number, onReadable: () => void): void {
    this.#watched.set(descriptor, onReadable);
    this.#register(descriptor);
  }

  #register(descriptor: number): void {
    this.#arena.setInt(NEW_EVENT, EPOLLIN);
    this.#arena.setInt(NEW_EVENT + EVENT_DATA, descriptor);
    checked(libc().epoll_ctl(this.epoll, EPOLL_CTL_ADD, descriptor, this.#arena.address + NEW_EVENT));
  }

  /** Sleeps until something is ready or the time is up (-1 for never), and returns how many things are. */
  wait(timeoutMs: number): number {
    this.flush();
    return libc().epoll_wait(this.epoll, this.#arena.address + EVENTS, MOST_EVENTS, timeoutMs);
  }

  /** Delivers what `wait` found, and sends what that gives rise to. */
  pump(ready: number): void {
    const arena = this.#arena;
    for (let at = EVENTS; at < EVENTS + ready * EVENT_BYTES; at += EVENT_BYTES) {
      const descriptor = arena.getInt(at + EVENT_DATA);
      const socket = this.#sockets[descriptor];
      if (socket === undefined) {
        this.#watched.get(descriptor)?.();
        continue;
      }
      if (arena.getInt(at) & EPOLLERR) this.#inbox.receiveErrors(descriptor, socket.receiver);
      let batches = socket.batches;
      while (this.#inbox.receive(descriptor, socket.receiver) === INBOX_BATCH && --batches > 0);
    }
    this.flush();
  }

  flush(): void {
    if (!this.#outbox.isEmpty) this.#outbox.flush();
  }
}
