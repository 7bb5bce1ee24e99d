import type { Packet } from "./packet.ts";

/**
 * Merges consecutive packets of one flow into a packet that segmentation offload turns back into the same
 * packets, as a network card's receive offload would. The kernel then routes them once. It allocates nothing.
 */
export abstract class Merger {
  protected readonly held: Packet;
  protected count = 0;
  readonly #send: (packets: number) => void;

  /** `send` is called when `held` has a packet to send, with the number of packets in it. */
  constructor(held: Packet, send: (packets: number) => void) {
    this.held = held;
    this.#send = send;
  }

  /** Takes a packet, or returns false for the caller to send it, having sent whatever must go before it. */
  abstract take(packet: Packet): boolean;

  /** Gives `held` the lengths and offloads of a merged packet. */
  protected abstract finishMerged(): void;

  flush(): void {
    const { count } = this;
    if (count === 0) return;
    if (count > 1) this.finishMerged();
    this.count = 0;
    this.#send(count);
  }
}
