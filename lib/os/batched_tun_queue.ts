import { HEADROOM, LARGEST_PACKET, type Packet } from "../ip/packet.ts";
import { readVnetHeader, VNET_HEADER, writeVnetHeader } from "../ip/vnet_header.ts";
import { addressOf } from "./ffi.ts";
import { libc } from "./libc.ts";
import { openBatchCalls, TransferBatch } from "./transfer_batch.ts";
import { TunQueue } from "./tun_queue.ts";

const [READS, WRITES] = [24, 64];
const LARGEST_BATCHED_WRITE = 2048;
/** After this many packets in a row, more are likely to be waiting. */
const STREAK = 3;

/**
 * A queue for tunnels, whose packets no offload can merge: it reads ahead in a burst, and keeps small IPv6
 * packets until `flush`. Where the kernel cannot batch, it works like any other queue.
 */
export class BatchedTunQueue extends TunQueue {
  readonly #write = libc().write;
  readonly #queue: number;
  readonly #packet: Packet;
  readonly #packetAddress: number;
  readonly #refused: () => void;
  readonly #inbox: TransferBatch;
  readonly #outbox: TransferBatch;
  #streak = 0;
  #read = 0;
  #taken = 0;
  #kept = 0;

  /** `refused` hears of each packet that `send` kept and the kernel then refused. */
  constructor(queue: number, wakeup: number, packet: Packet, refused: () => void, system = openBatchCalls()) {
    super(queue, wakeup, packet);
    this.#queue = queue;
    this.#packet = packet;
    this.#packetAddress = addressOf(packet.bytes);
    this.#refused = refused;
    this.#inbox = new TransferBatch(system, queue, "read", READS, VNET_HEADER + LARGEST_PACKET);
    this.#outbox = new TransferBatch(system, queue, "write", WRITES, LARGEST_BATCHED_WRITE);
  }

  override receive(): boolean {
    if (this.#takeFromInbox()) return true;
    if (this.#streak < STREAK || !this.#inbox.isAvailable) {
      const hasPacket = super.receive();
      this.#streak = hasPacket ? Math.min(STREAK, this.#streak + 1) : 0;
      return hasPacket;
    }
    this.#taken = 0;
    this.#read = this.#inbox.run(READS);
    if (this.#read < READS || this.#inbox.result(READS - 1) < 0) this.#streak = 0;
    return this.#read === 0 ? super.receive() : this.#takeFromInbox();
  }

  override send(): boolean {
    const { bytes, start, end, checksumStart } = this.#packet;
    if (bytes[start] >> 4 !== 6) return super.send();
    const length = VNET_HEADER + end - start;
    if (checksumStart >= 0 || length > LARGEST_BATCHED_WRITE || !this.#outbox.isAvailable) {
      this.flush();
      return super.send();
    }
    this.#outbox.fill(this.#kept++, this.#packetAddress + writeVnetHeader(this.#packet), length);
    if (this.#kept === WRITES) this.flush();
    return true;
  }

  flush(): void {
    const count = this.#kept;
    this.#kept = 0;
    const outbox = this.#outbox;
    const taken = count > 1 ? outbox.run(count) : 0;
    for (let slot = 0; slot < count; slot++) {
      const written = slot < taken
        ? outbox.result(slot)
        : this.#write(this.#queue, outbox.addressOf(slot), outbox.lengthOf(slot));
      if (written < 0) this.#refused();
    }
  }

  #takeFromInbox(): boolean {
    const inbox = this.#inbox;
    while (this.#taken < this.#read && inbox.result(this.#taken) < VNET_HEADER) this.#taken++;
    if (this.#taken === this.#read) return false;
    inbox.empty(this.#taken, this.#packetAddress + HEADROOM - VNET_HEADER);
    return readVnetHeader(this.#packet, inbox.result(this.#taken++));
  }
}
