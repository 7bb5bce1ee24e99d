// The classic capture format (pcap-savefile(5)).
import { bytesOf, type ByteStream, type Frame } from "./frame.ts";
import { LINKTYPE_RAW } from "./link.ts";

const MICROSECOND_MAGIC = 0xa1b2c3d4;
const NANOSECOND_MAGIC = 0xa1b23c4d;
const FILE_HEADER = 24;
const RECORD_HEADER = 16;
const SNAP_LENGTH = 262144;

function isMagic(word: number): boolean {
  return word === MICROSECOND_MAGIC || word === NANOSECOND_MAGIC;
}

export function isPcap(start: DataView): boolean {
  return isMagic(start.getUint32(0)) || isMagic(start.getUint32(0, true));
}

export function* readPcap(stream: ByteStream): Generator<Frame> {
  const header = stream.take(FILE_HEADER);
  const little = isMagic(header.getUint32(0, true));
  const ticksPerMicrosecond = header.getUint32(0, little) === NANOSECOND_MAGIC ? 1000 : 1;
  // The upper bits tell of a frame check sequence, which IP's own length leaves out anyway.
  const linkType = header.getUint32(20, little) & 0xffff;
  while (!stream.isAtEnd) {
    const length = stream.expect(RECORD_HEADER).getUint32(8, little);
    const record = stream.take(RECORD_HEADER + length);
    const microseconds = Math.floor(record.getUint32(4, little) / ticksPerMicrosecond);
    yield {
      linkType,
      // Some writers round the fraction up to a whole second.
      seconds: record.getUint32(0, little) + Math.floor(microseconds / 1e6),
      microseconds: microseconds % 1e6,
      bytes: bytesOf(record, RECORD_HEADER, length),
    };
  }
}

/** Writes IP packets as a capture of LINKTYPE_RAW with microsecond times. */
export class PcapWriter {
  readonly #write: (bytes: Uint8Array) => void;
  readonly #buffer = new Uint8Array(1 << 18);
  readonly #view = new DataView(this.#buffer.buffer);
  #length = 0;

  constructor(write: (bytes: Uint8Array) => void) {
    this.#write = write;
    const VERSION_2_4 = 0x00040002;
    this.#putWords(MICROSECOND_MAGIC, VERSION_2_4, 0, 0, SNAP_LENGTH, LINKTYPE_RAW);
  }

  add(packet: Uint8Array, seconds: number, microseconds: number): void {
    if (this.#length + RECORD_HEADER + packet.length > this.#buffer.length) this.flush();
    this.#putWords(seconds, microseconds, packet.length, packet.length);
    this.#buffer.set(packet, this.#length);
    this.#length += packet.length;
  }

  flush(): void {
    const pending = this.#buffer.subarray(0, this.#length);
    this.#length = 0;
    this.#write(pending);
  }

  #putWords(...words: number[]): void {
    for (const word of words) {
      this.#view.setUint32(this.#length, word, true);
      this.#length += 4;
    }
  }
}
