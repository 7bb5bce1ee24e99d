import { fold, sumBytes, sumWord } from "./checksum.ts";
import { IPV4_HEADER } from "./header.ts";
import { Merger } from "./merger.ts";
import { HEADROOM, type Packet } from "./packet.ts";
import { checksumOffsetOf, TCP, TCP_HEADER } from "./protocol.ts";
import { writeIpv4Checksum } from "./write_header.ts";

const LONGEST = 0xffff;
const DONT_FRAGMENT = 0x4000;
const [PSH, ACK, ECE] = [0x08, 0x10, 0x40];
/** From the start of the IP header. */
const [PORTS, SEQUENCE, ACKNOWLEDGMENT, DATA_OFFSET, FLAGS, WINDOW, CHECKSUM] = [20, 24, 28, 32, 33, 34, 36];

/** Merges the TCP segments of an IPv4 connection. */
export class TcpMerger extends Merger {
  /** Of the first segment held: the length of its two headers, and of its data. */
  #headers = 0;
  #size = 0;

  /** When the first of the segments that it holds arrived, or Infinity. */
  get heldSince(): number {
    return this.count === 0 ? Infinity : this.held.time;
  }

  take(packet: Packet): boolean {
    const { bytes, start, end } = packet;
    if (bytes[start] >> 4 !== 4) return false;
    const headers = plainHeadersLength(packet);
    const size = end - start - headers;
    const isPushed = (bytes[start + FLAGS] & PSH) !== 0;
    if (headers === 0 || this.count === 0 || !this.#continues(packet, size)) {
      this.flush();
      if (headers === 0 || isPushed) return false;
      this.#begin(packet, headers, size);
    }
    // The segments get new checksums, which must not vouch for a corrupted one.
    const sum = this.#copyData(packet) + sumBytes(packet.view, start + 12, start + headers);
    if (fold(sum + TCP + end - start - IPV4_HEADER) !== 0xffff) {
      this.flush();
      return false;
    }
    this.held.end += size;
    this.count++;
    if (isPushed) this.held.bytes[HEADROOM + FLAGS] |= PSH;
    if (isPushed || size < this.#size) this.flush();
    return true;
  }

  #begin({ bytes, start, time }: Packet, headers: number, size: number): void {
    const held = this.held;
    for (let at = 0; at < headers; at++) held.bytes[HEADROOM + at] = bytes[start + at];
    held.start = HEADROOM;
    held.end = HEADROOM + headers;
    held.time = time;
    held.clearOffloads();
    this.#headers = headers;
    this.#size = size;
  }

  /** With DF the identification means nothing (RFC 6864 section 4.1), so it may differ. */
  #continues({ view, start }: Packet, size: number): boolean {
    const { view: first, end } = this.held;
    if (size > this.#size || end - HEADROOM + size > LONGEST) return false;
    const expected = first.getInt32(HEADROOM + SEQUENCE) + end - HEADROOM - this.#headers;
    let difference = (view.getInt32(start + SEQUENCE) ^ expected) |
      (view.getUint8(start + 1) ^ first.getUint8(HEADROOM + 1)) |
      (view.getUint8(start + 8) ^ first.getUint8(HEADROOM + 8)) |
      (view.getInt32(start + ACKNOWLEDGMENT) ^ first.getInt32(HEADROOM + ACKNOWLEDGMENT)) |
      ((view.getUint16(start + DATA_OFFSET) & ~PSH) ^ first.getUint16(HEADROOM + DATA_OFFSET)) |
      (view.getUint16(start + WINDOW) ^ first.getUint16(HEADROOM + WINDOW));
    for (let at = 12; at <= PORTS; at += 4) {
      difference |= view.getInt32(start + at) ^ first.getInt32(HEADROOM + at);
    }
    for (let at = CHECKSUM + 2; difference === 0 && at < this.#headers; at += 2) {
      difference = view.getUint16(start + at) ^ first.getUint16(HEADROOM + at);
    }
    return difference === 0;
  }

  /** Copies the data to after what is held, and returns its sum. */
  #copyData({ view, start, end }: Packet): number {
    const into = this.held.view;
    let at = start + this.#headers;
    const shift = this.held.end - at;
    let sum = 0;
    for (; at + 4 <= end; at += 4) {
      const word = view.getInt32(at);
      into.setInt32(at + shift, word);
      sum += sumWord(word);
    }
    sum += sumBytes(view, at, end);
    for (; at < end; at++) into.setUint8(at + shift, view.getUint8(at));
    return sum;
  }

  protected finishMerged(): void {
    const held = this.held;
    const { view } = held;
    const tcp = HEADROOM + IPV4_HEADER;
    view.setUint16(HEADROOM + 2, held.end - HEADROOM);
    writeIpv4Checksum(view, HEADROOM, tcp);
    view.setUint16(HEADROOM + CHECKSUM, fold(sumBytes(view, HEADROOM + 12, tcp) + TCP + held.end - tcp));
    held.checksumStart = tcp;
    held.checksumOffset = checksumOffsetOf(TCP);
    held.segmentSize = this.#size;
  }
}

/** The length of both headers if this is one finished segment with DF, data and no special flag; else 0. */
function plainHeadersLength({ view, bytes, start, end, checksumStart }: Packet): number {
  const isTcp = checksumStart < 0 && end - start > IPV4_HEADER + TCP_HEADER && bytes[start] === 0x45 &&
    bytes[start + 9] === TCP && view.getUint16(start + 6) === DONT_FRAGMENT;
  if (!isTcp || (bytes[start + FLAGS] & ~(PSH | ECE)) !== ACK) return 0;
  const length = IPV4_HEADER + (bytes[start + DATA_OFFSET] >> 4) * 4;
  return length >= IPV4_HEADER + TCP_HEADER && length < end - start ? length : 0;
}
