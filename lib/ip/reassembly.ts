// Reassembly (RFC 791 section 3.2, RFC 8200 section 4.5) in a fixed amount of memory that threads share,
// since the kernel may hand the fragments of one datagram to different queues.
import { lock, type RandomFill, sharedWords, unlock } from "../base/shared_memory.ts";
import {
  allocateIndex,
  allocateRecords,
  HashIndex,
  type IndexMemory,
  NO_RECORD,
  Records,
  type RecordsMemory,
} from "../base/shared_records.ts";
import { CONGESTED, ECN_BITS, type Header, IPV4_HEADER, NOT_ECT } from "./header.ts";
import { HEADROOM, type Packet } from "./packet.ts";
import { writeHeader, writtenLength } from "./write_header.ts";

export const MOST_DATAGRAMS = 4096;
/** Of 1 KiB each. */
const MOST_BLOCKS = 8192;
/** In seconds. RFC 6146 section 3.4 asks for at least 2, and RFC 8200 section 4.5 for at most 60. */
export const FRAGMENT_TIMEOUT = { least: 2, usual: 5, most: 60 } as const;

const BLOCK_BYTES = 1024;
/** A block is its bytes, then a bit for every 8 of them that have come. */
const ARRIVED = BLOCK_BYTES / 4;
const BLOCK_WIDTH = ARRIVED + BLOCK_BYTES / 8 / 32 + 1;

const [SOURCE, DESTINATION, IDENTIFICATION, KIND, LINK] = [0, 4, 8, 9, 10];
const [OLDER, NEWER, BEGUN] = [11, 12, 13];
/** `ECN_SEEN` has a bit for each codepoint that a fragment had. */
const [RECEIVED, FURTHEST, LENGTH, FIRST_HEADER, ECN_SEEN, BLOCKS] = [14, 15, 16, 17, 18, 19];
const DATAGRAM_WIDTH = BLOCKS + 0x10000 / BLOCK_BYTES + 1;

/** After the lock. */
const [OLDEST, NEWEST] = [1, 2];

export interface ReassemblyMemory {
  readonly control: Int32Array;
  readonly datagrams: RecordsMemory;
  readonly blocks: RecordsMemory;
  readonly index: IndexMemory;
}

export function allocateReassembly(random: RandomFill): ReassemblyMemory {
  return {
    control: sharedWords(3),
    datagrams: allocateRecords(MOST_DATAGRAMS, DATAGRAM_WIDTH),
    blocks: allocateRecords(MOST_BLOCKS, BLOCK_WIDTH),
    index: allocateIndex(MOST_DATAGRAMS, random),
  };
}

/** `invalid` contradicts itself or the fragments before it, which are then discarded too (RFC 5722). */
export type Arrival = "complete" | "held" | "invalid";

export class Reassembler {
  readonly #control: Int32Array;
  readonly #datagrams: Records;
  readonly #blocks: Records;
  readonly #blockView: DataView;
  readonly #index: HashIndex;
  readonly #key = new Int32Array(LINK);
  readonly #timeoutMs: number;
  readonly #abandoned: (why: "expired" | "evicted") => void;

  /** `abandoned` hears of each datagram that is given up before it is whole. */
  constructor(memory: ReassemblyMemory, timeoutMs: number, abandoned: (why: "expired" | "evicted") => void) {
    this.#control = memory.control;
    this.#datagrams = new Records(memory.datagrams);
    this.#blocks = new Records(memory.blocks);
    this.#blockView = new DataView(memory.blocks.buffer);
    this.#index = new HashIndex(this.#datagrams, memory.index, { start: 0, end: LINK, link: LINK });
    this.#timeoutMs = timeoutMs;
    this.#abandoned = abandoned;
  }

  /** Takes a fragment. On `complete`, `packet` holds the whole datagram, and `header` must be read again. */
  add(packet: Packet, header: Header): Arrival {
    const { fragmentOffset, payloadLength, moreFragments, version } = header;
    const isTooLong = fragmentOffset + payloadLength + (version === 4 ? IPV4_HEADER : 0) > 0xffff;
    if (payloadLength === 0 || (moreFragments && payloadLength % 8 !== 0) || isTooLong) return "invalid";
    lock(this.#control);
    try {
      this.#expire(packet.time);
      return this.#store(this.#datagramOf(header, packet.time), packet, header);
    } finally {
      unlock(this.#control);
    }
  }

  expire(now: number): void {
    if (this.#datagrams.count === 0) return;
    lock(this.#control);
    try {
      this.#expire(now);
    } finally {
      unlock(this.#control);
    }
  }

  #expire(now: number): void {
    const control = this.#control;
    const { words } = this.#datagrams;
    while (
      control[OLDEST] !== NO_RECORD && ((now | 0) - words[control[OLDEST] + BEGUN] | 0) > this.#timeoutMs
    ) {
      this.#discard(control[OLDEST]);
      this.#abandoned("expired");
    }
  }

  /** Finds or starts the fragment's datagram, once the oldest have made room for all it could need. */
  #datagramOf(
    { version, source, destination, identification, protocol, payloadLength }: Header,
    now: number,
  ): number {
    const control = this.#control;
    const datagrams = this.#datagrams;
    while (datagrams.isFull || this.#blocks.count + payloadLength / BLOCK_BYTES + 2 > MOST_BLOCKS) {
      this.#discard(control[OLDEST]);
      this.#abandoned("evicted");
    }
    const key = this.#key;
    for (let word = 0; word < 4; word++) {
      key[SOURCE + word] = version === 4 ? source.ipv4 : source.ipv6[word];
      key[DESTINATION + word] = version === 4 ? destination.ipv4 : destination.ipv6[word];
    }
    key[IDENTIFICATION] = identification;
    // Only IPv4 tells datagrams apart by protocol.
    key[KIND] = version === 4 ? protocol : -1;
    let datagram = this.#index.find(key);
    if (datagram !== NO_RECORD) return datagram;

    const { words } = datagrams;
    datagram = datagrams.take();
    words.set(key, datagram);
    words[datagram + BEGUN] = now;
    words[datagram + OLDER] = control[NEWEST];
    if (control[NEWEST] === NO_RECORD) control[OLDEST] = datagram;
    else words[control[NEWEST] + NEWER] = datagram;
    control[NEWEST] = datagram;
    this.#index.insert(datagram);
    return datagram;
  }

  #store(datagram: number, packet: Packet, header: Header): Arrival {
    const { words } = this.#datagrams;
    const { fragmentOffset: start, payloadLength } = header;
    const end = start + payloadLength;
    const length = words[datagram + LENGTH];
    const endsWrongly = header.moreFragments
      ? length !== 0 && end >= length
      : length !== 0
      ? end !== length
      : end < words[datagram + FURTHEST];
    const known = endsWrongly ? -1 : this.#markArrived(datagram, start, end);
    // RFC 8200 section 4.5: a mere duplicate need not cost the datagram.
    if (known === (payloadLength + 7) >> 3) return "held";
    const ecnSeen = words[datagram + ECN_SEEN] |= 1 << (header.trafficClass & ECN_BITS);
    // RFC 3168 section 5.3: a congestion mark may neither be lost nor be given to a sender without ECN.
    if (known !== 0 || (ecnSeen & (1 << CONGESTED) && ecnSeen & (1 << NOT_ECT))) {
      this.#discard(datagram);
      return "invalid";
    }

    this.#copy(datagram, start, end, packet.view, header.payloadStart - start, true);
    words[datagram + RECEIVED] += payloadLength;
    words[datagram + FURTHEST] = Math.max(words[datagram + FURTHEST], end);
    if (!header.moreFragments) words[datagram + LENGTH] = end;
    if (start === 0) {
      words[datagram + FIRST_HEADER] = header.protocol << 16 | header.hopLimit << 8 | header.trafficClass;
    }
    if (words[datagram + RECEIVED] !== words[datagram + LENGTH]) return "held";
    this.#rebuild(datagram, packet, header);
    this.#discard(datagram);
    return "complete";
  }

  /** Returns how many of these 8-byte units had come before. */
  #markArrived(datagram: number, start: number, end: number): number {
    const { words } = this.#datagrams;
    const bits = this.#blocks.words;
    let known = 0;
    for (let offset = start; offset < end; offset += 8) {
      const block = words[datagram + BLOCKS + (offset >> 10)] ||= this.#blocks.take();
      const at = block + ARRIVED + ((offset % BLOCK_BYTES) >> 8);
      const bit = 1 << ((offset >> 3) & 31);
      if (bits[at] & bit) known++;
      bits[at] |= bit;
    }
    return known;
  }

  /** Moves payload bytes to or from the blocks. In `view`, the datagram's payload would start at `origin`. */
  #copy(
    datagram: number,
    start: number,
    end: number,
    view: DataView,
    origin: number,
    toBlocks: boolean,
  ): void {
    const { words } = this.#datagrams;
    const blocks = this.#blockView;
    for (let offset = start; offset < end;) {
      const at = words[datagram + BLOCKS + (offset >> 10)] * 4 + offset % BLOCK_BYTES;
      if (offset + 4 <= end) {
        if (toBlocks) blocks.setInt32(at, view.getInt32(origin + offset));
        else view.setInt32(origin + offset, blocks.getInt32(at));
        offset += 4;
      } else {
        if (toBlocks) blocks.setUint8(at, view.getUint8(origin + offset));
        else view.setUint8(origin + offset, blocks.getUint8(at));
        offset++;
      }
    }
  }

  #rebuild(datagram: number, packet: Packet, header: Header): void {
    const { words } = this.#datagrams;
    const first = words[datagram + FIRST_HEADER];
    header.protocol = first >> 16;
    header.hopLimit = (first >> 8) & 0xff;
    header.trafficClass = (first & 0xff) | (words[datagram + ECN_SEEN] & (1 << CONGESTED) ? CONGESTED : 0);
    header.hasFragmentFields = header.moreFragments = header.dontFragment = false;
    header.fragmentOffset = 0;
    header.payloadStart = HEADROOM + writtenLength(header.version, header);
    header.payloadLength = words[datagram + LENGTH];
    this.#copy(datagram, 0, header.payloadLength, packet.view, header.payloadStart, false);
    packet.start = writeHeader(packet.view, header.version, header);
    packet.end = header.payloadStart + header.payloadLength;
    packet.clearOffloads();
  }

  #discard(datagram: number): void {
    const { words } = this.#datagrams;
    const older = words[datagram + OLDER];
    const newer = words[datagram + NEWER];
    if (older === NO_RECORD) this.#control[OLDEST] = newer;
    else words[older + NEWER] = newer;
    if (newer === NO_RECORD) this.#control[NEWEST] = older;
    else words[newer + OLDER] = older;
    for (let at = datagram + BLOCKS; at < datagram + DATAGRAM_WIDTH - 1; at++) {
      if (words[at] !== NO_RECORD) this.#blocks.free(words[at]);
    }
    this.#index.remove(datagram);
    this.#datagrams.free(datagram);
  }
}
