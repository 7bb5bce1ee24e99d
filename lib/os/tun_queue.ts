import { HEADROOM, LARGEST_PACKET, type Packet } from "../ip/packet.ts";
import { readVnetHeader, VNET_HEADER, writeVnetHeader } from "../ip/vnet_header.ts";
import { addressOf } from "./ffi.ts";
import { libc } from "./libc.ts";
import { POLLIN } from "./socket_constants.ts";
import { clearWakeup } from "./wakeup.ts";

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
    return readVnetHeader(this.#packet, this.#read(this.#queue, at, VNET_HEADER + LARGEST_PACKET));
  }

  /** Hands the packet in the buffer to the kernel, and returns false if it is refused. */
  send(): boolean {
    const packet = this.#packet;
    const at = writeVnetHeader(packet);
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
