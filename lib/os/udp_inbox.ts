import { Icmp4, Icmp6 } from "../ip/icmp.ts";
import type { UdpReceiver } from "../ip/udp.ts";
import { libc } from "./libc.ts";
import { Arena, CONTROL_HEADER, Field, MESSAGE_BYTES, NAME_BYTES, VECTOR_BYTES } from "./message_vector.ts";
import { IP_RECVERR, IP_TOS, IPV6_TCLASS, MSG_ERRQUEUE, SOL_IP, SOL_UDP } from "./socket_constants.ts";

export const INBOX_BATCH = 64;
export const IPV6_RECVERR = 25;

const CONTROL_BYTES = 160;
/** Any datagram fits. The odd size keeps the slots out of each other's cache lines. */
const DATA_BYTES = 65536 + 320;
const VECTORS = INBOX_BATCH * MESSAGE_BYTES;
const NAMES = VECTORS + INBOX_BATCH * VECTOR_BYTES;
const CONTROLS = NAMES + INBOX_BATCH * NAME_BYTES;
const DATA = CONTROLS + INBOX_BATCH * CONTROL_BYTES;

const ORIGIN_LOCAL = 1;

/** Receives many datagrams with one system call. */
export class UdpInbox {
  readonly #arena = new Arena(DATA + INBOX_BATCH * DATA_BYTES);
  readonly #recvmmsg = libc().recvmmsg;
  #used = INBOX_BATCH;

  constructor() {
    const arena = this.#arena;
    for (let slot = 0; slot < INBOX_BATCH; slot++) {
      const [message, vector] = [slot * MESSAGE_BYTES, VECTORS + slot * VECTOR_BYTES];
      arena.setPointer(message + Field.name, NAMES + slot * NAME_BYTES);
      arena.setPointer(message + Field.vectors, vector);
      arena.setInt(message + Field.vectorCount, 1);
      arena.setPointer(message + Field.control, CONTROLS + slot * CONTROL_BYTES);
      arena.setPointer(vector, DATA + slot * DATA_BYTES);
      arena.setInt(vector + 8, DATA_BYTES);
    }
  }

  /** Hands over what is waiting, up to a batch, and returns how many messages that was. */
  receive(socket: number, receiver: UdpReceiver): number {
    const arena = this.#arena;
    const count = this.#read(socket, 0);
    for (let slot = 0; slot < count; slot++) {
      const length = arena.getInt(slot * MESSAGE_BYTES + Field.length);
      const from = arena.getEndpoint(NAMES + slot * NAME_BYTES);
      let [marks, segment] = [0, length];
      const controlEnd = this.#controlEnd(slot);
      for (let at = CONTROLS + slot * CONTROL_BYTES; at < controlEnd; at += (arena.getInt(at) + 7) & ~7) {
        const level = arena.getInt(at + 8);
        const value = arena.bytes[at + CONTROL_HEADER];
        // Only three kinds are asked for: the size of merged datagrams, the traffic class, the hop limit.
        if (level === SOL_UDP) segment = arena.getInt(at + CONTROL_HEADER);
        else {marks |= arena.getInt(at + 12) === (level === SOL_IP ? IP_TOS : IPV6_TCLASS)
            ? value
            : value << 8;}
      }
      let start = DATA + slot * DATA_BYTES;
      const end = start + length;
      do receiver.datagram(
        new Uint8Array(arena.view.buffer, start, Math.min(segment, end - start)),
        from,
        marks,
      ); while ((start += segment) < end);
    }
    return count;
  }

  /** Hands over the socket's ICMP errors (ip(7), IP_RECVERR). */
  receiveErrors(socket: number, receiver: UdpReceiver): void {
    const arena = this.#arena;
    const count = this.#read(socket, MSG_ERRQUEUE);
    for (let slot = 0; slot < count; slot++) {
      const controlEnd = this.#controlEnd(slot);
      for (let at = CONTROLS + slot * CONTROL_BYTES; at < controlEnd; at += (arena.getInt(at) + 7) & ~7) {
        const isIpv4 = arena.getInt(at + 8) === SOL_IP;
        if (arena.getInt(at + 12) !== (isIpv4 ? IP_RECVERR : IPV6_RECVERR)) continue;
        // struct sock_extended_err. A local error is our own link's "too big".
        const error = at + CONTROL_HEADER;
        const tooBig = isIpv4 ? [Icmp4.unreachable, 4] : [Icmp6.packetTooBig, 0];
        const [type, code] = arena.bytes[error + 4] === ORIGIN_LOCAL
          ? tooBig
          : arena.bytes.subarray(error + 5, error + 7);
        receiver.icmpError?.(
          arena.getEndpoint(NAMES + slot * NAME_BYTES),
          type,
          code,
          arena.getInt(error + 8),
        );
      }
    }
  }

  #read(socket: number, flags: number): number {
    const arena = this.#arena;
    for (let slot = 0; slot < this.#used; slot++) {
      arena.setInt(slot * MESSAGE_BYTES + Field.nameLength, NAME_BYTES);
      arena.setInt(slot * MESSAGE_BYTES + Field.controlLength, CONTROL_BYTES);
    }
    return this.#used = Math.max(0, this.#recvmmsg(socket, arena.address, INBOX_BATCH, flags, 0));
  }

  #controlEnd(slot: number): number {
    return CONTROLS + slot * CONTROL_BYTES + this.#arena.getInt(slot * MESSAGE_BYTES + Field.controlLength);
  }
}
