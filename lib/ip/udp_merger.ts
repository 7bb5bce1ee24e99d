import { fold, sumBytes } from "./checksum.ts";
import { IPV4_HEADER, IPV6_HEADER } from "./header.ts";
import { Merger } from "./merger.ts";
import { HEADROOM, type Packet } from "./packet.ts";
import { checksumOffsetOf, UDP, UDP_HEADER } from "./protocol.ts";
import { writeIpv4Checksum } from "./write_header.ts";

/** The kernel's limits on a merged packet. */
const MOST_SEGMENTS = 64;
const LONGEST = 0xffff;

/** Merges UDP datagrams of one size. */
export class UdpMerger extends Merger {
  /** Of each datagram held: its length, and that of its IP header. */
  #length = 0;
  #ipHeader = 0;

  take(packet: Packet): boolean {
    const ipHeader = plainUdpStart(packet);
    if (ipHeader > 0 && this.count > 0 && this.#continues(packet)) {
      this.#append(packet, packet.start + ipHeader + UDP_HEADER);
      return true;
    }
    this.flush();
    if (ipHeader === 0) return false;
    const held = this.held;
    held.start = held.end = HEADROOM;
    held.segmentSize = 0;
    held.checksumStart = packet.checksumStart < 0 ? -1 : HEADROOM + ipHeader;
    held.checksumOffset = checksumOffsetOf(UDP);
    this.#length = packet.end - packet.start;
    this.#ipHeader = ipHeader;
    this.#append(packet, packet.start);
    return true;
  }

  #continues(packet: Packet): boolean {
    const held = this.held;
    const ipHeader = this.#ipHeader;
    const { view, start } = packet;
    if (this.count === MOST_SEGMENTS || held.end - HEADROOM + this.#length > LONGEST) return false;
    // Every word of the headers but the checksums must be the same; an IPv4 identification must count up.
    for (let at = 0; at < ipHeader + 6; at += 2) {
      const step = ipHeader === IPV4_HEADER && at === 4 ? this.count : 0;
      if (ipHeader === IPV4_HEADER && at === 10) continue;
      if (view.getUint16(start + at) !== ((held.view.getUint16(HEADROOM + at) + step) & 0xffff)) return false;
    }
    // Segments get new checksums, which must not vouch for a corrupted datagram.
    return hasGoodChecksum(packet, ipHeader) && (this.count > 1 || hasGoodChecksum(held, ipHeader));
  }

  #append({ view, end }: Packet, from: number): void {
    const held = this.held;
    const into = held.view;
    const shift = held.end - from;
    let at = from;
    for (; at + 4 <= end; at += 4) into.setInt32(at + shift, view.getInt32(at, true), true);
    for (; at < end; at++) into.setUint8(at + shift, view.getUint8(at));
    held.end = end + shift;
    this.count++;
  }

  protected finishMerged(): void {
    const held = this.held;
    const { view } = held;
    const udp = HEADROOM + this.#ipHeader;
    if (this.#ipHeader === IPV4_HEADER) {
      view.setUint16(HEADROOM + 2, held.end - HEADROOM);
      writeIpv4Checksum(view, HEADROOM, udp);
    } else {
      view.setUint16(HEADROOM + 4, held.end - udp);
    }
    view.setUint16(udp + 4, held.end - udp);
    view.setUint16(udp + 6, pseudoHeaderSum(held, this.#ipHeader));
    held.checksumStart = udp;
    held.segmentSize = this.#length - this.#ipHeader - UDP_HEADER;
  }
}

/** The length of the IP header if this is one whole UDP datagram with data and no options; else 0. */
function plainUdpStart({ view, start, end, segmentSize }: Packet): number {
  const isIpv4 = view.getUint8(start) === 0x45;
  const ipHeader = isIpv4 ? IPV4_HEADER : IPV6_HEADER;
  const isWholeUdp = isIpv4
    ? view.getUint8(start + 9) === UDP && (view.getUint16(start + 6) & 0x3fff) === 0
    : view.getUint8(start) >> 4 === 6 && view.getUint8(start + 6) === UDP;
  const length = end - start - ipHeader;
  return isWholeUdp && segmentSize === 0 && length > UDP_HEADER &&
      view.getUint16(start + ipHeader + 4) === length
    ? ipHeader
    : 0;
}

function pseudoHeaderSum({ view, start, end }: Packet, ipHeader: number): number {
  const addresses = sumBytes(view, start + (ipHeader === IPV4_HEADER ? 12 : 8), start + ipHeader);
  return fold(addresses + UDP + end - start - ipHeader);
}

function hasGoodChecksum(packet: Packet, ipHeader: number): boolean {
  if (packet.checksumStart >= 0) return true;
  const udp = packet.start + ipHeader;
  return packet.view.getUint16(udp + 6) !== 0 &&
    fold(pseudoHeaderSum(packet, ipHeader) + sumBytes(packet.view, udp, packet.end)) === 0xffff;
}
