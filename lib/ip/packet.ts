/** Room before a packet for its headers to grow, an ICMP error to wrap it, and the device's own header. */
export const HEADROOM = 128;
/** An IPv6 header and the largest payload it can declare. */
export const LARGEST_PACKET = 40 + 0xffff;

/** One reusable buffer and the packet now in it. Code on the packet path rewrites it in place. */
export class Packet {
  readonly bytes: Uint8Array = new Uint8Array(new ArrayBuffer(HEADROOM + LARGEST_PACKET));
  readonly view: DataView = new DataView(this.bytes.buffer);
  start = HEADROOM;
  end = HEADROOM;
  /** When it arrived, in milliseconds from any fixed moment. */
  time = 0;
  /**
   * Checksum offload: where summing is still to start, or -1 if the packet is complete. Until then the
   * field at `checksumOffset` from there holds the sum of the pseudo-header alone.
   */
  checksumStart = -1;
  checksumOffset = 0;
  /** Segmentation offload: the TCP or UDP payload of each packet this one stands for, or 0. */
  segmentSize = 0;

  /** Copies in a complete packet. Bytes past the largest packet can only be link padding. */
  load(source: Uint8Array, time: number): void {
    const length = Math.min(source.length, LARGEST_PACKET);
    this.bytes.set(source.subarray(0, length), HEADROOM);
    this.start = HEADROOM;
    this.end = HEADROOM + length;
    this.time = time;
    this.clearOffloads();
  }

  clearOffloads(): void {
    this.checksumStart = -1;
    this.segmentSize = 0;
  }

  /** A view of the packet, valid until the buffer is used again. */
  contents(): Uint8Array {
    return this.bytes.subarray(this.start, this.end);
  }
}

/** Takes a finished packet. It must be done with the bytes when it returns. */
export type PacketSink = (packet: Packet) => void;
