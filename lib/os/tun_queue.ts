import { transportHeaderLength } from "../ip/offload.ts";
import { HEADROOM, LARGEST_PACKET, type Packet } from "../ip/packet.ts";
import { checksumOffsetOf, TCP } from "../ip/protocol.ts";
import { addressOf } from "./ffi.ts";
import { libc } from "./libc.ts";
import { POLLIN } from "./socket.ts";
import { clearWakeup } from "./wakeup.ts";

// struct virtio_net_hdr, which comes before every packet: flags, gso_type, hdr_len, gso_size, csum_start
// and csum_offset.
export const VNET_HEADER = 10;
const NEEDS_CSUM = 1;
const GSO_TCPV4 = 1;
const GSO_TCPV6 = 4;
const GSO_UDP_L4 = 5;

/** One thread's end of one queue, reading into and writing from one packet buffer without allocating. */
export class TunQueue {
  readonly #read = libc().read;
  readonly #write = libc().write;
  readonly #poll = libc().poll;
  readonly #queue: number;
  readonly #wakeup: number;
  readonly #packet: Packet;
  readonly #packetAddress: number;
  /** Two struct pollfd. */
  readonly #pollList: Int32Array;
  readonly #pollAddress: number;

  constructor(queue: number, wakeup: number, packet: Packet) {
    this.#queue = queue;
    this.#wakeup = wakeup;
    this.#packet = packet;
    this.#packetAddress = addressOf(packet.bytes);
    this.#pollList = Int32Array.of(queue, POLLIN, wakeup, POLLIN);
    this.#pollAddress = addressOf(this.#pollList);
  }

  /** Takes the next packet into the buffer, and returns false if there is none. */
  receive(): boolean {
    const at = this.#packetAddress + HEADROOM - VNET_HEADER;
    return this.accept(this.#read(this.#queue, at, VNET_HEADER + LARGEST_PACKET));
  }

  /** Describes the packet that a read of `length` bytes has put in the buffer. False if the read failed. */
  protected accept(length: number): boolean {
    if (length < VNET_HEADER) return false;
    const packet = this.#packet;
    const { view } = packet;
    const at = HEADROOM - VNET_HEADER;
    packet.start = HEADROOM;
    packet.end = at + length;
    packet.segmentSize = view.getUint8(at + 1) === 0 ? 0 : view.getUint16(at + 4, true);
    packet.checksumStart = view.getUint8(at) & NEEDS_CSUM ? HEADROOM + view.getUint16(at + 6, true) : -1;
    packet.checksumOffset = view.getUint16(at + 8, true);
    return true;
  }

  /** Hands the packet in the buffer to the kernel, and returns false if it is refused. */
  send(): boolean {
    const packet = this.#packet;
    const { view, start, checksumStart, checksumOffset, segmentSize } = packet;
    const at = start - VNET_HEADER;
    if (checksumStart < 0) {
      view.setInt32(at, 0);
      view.setInt32(at + 4, 0);
      view.setUint16(at + 8, 0);
    } else {
      const tcpType = view.getUint8(start) >> 4 === 4 ? GSO_TCPV4 : GSO_TCPV6;
      view.setUint8(at, NEEDS_CSUM);
      view.setUint8(
        at + 1,
        segmentSize === 0 ? 0 : checksumOffset === checksumOffsetOf(TCP) ? tcpType : GSO_UDP_L4,
      );
      view.setUint16(at + 2, checksumStart - start + transportHeaderLength(packet), true);
      view.setUint16(at + 4, segmentSize, true);
      view.setUint16(at + 6, checksumStart - start, true);
      view.setUint16(at + 8, checksumOffset, true);
    }
    return this.#write(this.#queue, this.#packetAddress + at, packet.end - at) >= 0;
  }

  /**
   * Sleeps until a packet comes, the thread is woken or the time is up; -1 is no limit. Returns false if the
   * device has been deleted.
   */
  wait(timeoutMs: number): boolean {
    const list = this.#pollList;
    if (this.#poll(this.#pollAddress, 2, timeoutMs) <= 0) return true;
    if (list[3] >> 16 !== 0) clearWakeup(this.#wakeup);
    return ((list[1] >> 16) & ~POLLIN) === 0;
  }
}
