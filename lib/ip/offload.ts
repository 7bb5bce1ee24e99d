// What a network card would do for a packet whose checksum or segmentation the kernel left undone.
import { checksumOf, fold, nonZero, sumBytes } from "./checksum.ts";
import { type Header, IPV6_HEADER } from "./header.ts";
import type { Packet } from "./packet.ts";
import { checksumOffsetOf, TCP, TCP_HEADER, UDP, UDP_HEADER } from "./protocol.ts";
import { writeIpv4Checksum } from "./write_header.ts";

const TCP_FIN_PSH = 0x09;
const TCP_CWR = 0x80;

/** Finishes an offloaded checksum, if there is one. */
export function completeChecksum(packet: Packet): void {
  if (packet.checksumStart < 0) return;
  const checksum = checksumOf(sumBytes(packet.view, packet.checksumStart, packet.end));
  const isTcp = packet.checksumOffset === checksumOffsetOf(TCP);
  packet.view.setUint16(packet.checksumStart + packet.checksumOffset, isTcp ? checksum : nonZero(checksum));
  packet.checksumStart = -1;
}

/** The length of the TCP or UDP header of a packet with offloads. */
export function transportHeaderLength(packet: Packet): number {
  const isTcp = packet.checksumOffset === checksumOffsetOf(TCP);
  return isTcp ? (packet.bytes[packet.checksumStart + 12] >> 4) * 4 : UDP_HEADER;
}

/**
 * Leaves a packet with no offloads, or with offloads that apply to its own TCP or UDP header. Returns
 * false if they contradict the packet.
 */
export function settleOffloads(packet: Packet, header: Header): boolean {
  const { protocol, payloadStart, payloadLength } = header;
  const shortest = protocol === TCP ? TCP_HEADER : UDP_HEADER;
  const hasTransport = (protocol === TCP || protocol === UDP) && !header.isFragment &&
    payloadLength >= shortest;
  const isOwn = hasTransport && packet.checksumStart === payloadStart &&
    packet.checksumOffset === checksumOffsetOf(protocol);
  if (packet.segmentSize === 0) {
    if (packet.checksumStart < 0 || isOwn) return true;
    // A tunnel's inner checksum, say. It does not cover the addresses being translated.
    if (
      packet.checksumStart < payloadStart || packet.checksumStart + packet.checksumOffset + 2 > packet.end
    ) return false;
    completeChecksum(packet);
    return true;
  }
  if (!hasTransport || (packet.checksumStart >= 0 && !isOwn)) return false;
  // A card that merged segments itself has verified their checksums and left none to go on from.
  if (!isOwn) startChecksum(packet, payloadStart, protocol, header.sumAddresses(header.version));
  const headerLength = transportHeaderLength(packet);
  if (payloadLength - headerLength <= packet.segmentSize) packet.segmentSize = 0;
  return headerLength >= shortest && headerLength <= payloadLength;
}

/** The IP payload of the largest packet that this one becomes on the wire. */
export function wirePayloadLength(packet: Packet, header: Header): number {
  return packet.segmentSize === 0 ? header.payloadLength : transportHeaderLength(packet) + packet.segmentSize;
}

/** How many packets this one becomes on the wire. */
export function segmentCount(packet: Packet): number {
  if (packet.segmentSize === 0) return 1;
  return Math.ceil((packet.end - packet.checksumStart - transportHeaderLength(packet)) / packet.segmentSize);
}

function startChecksum(packet: Packet, transportStart: number, protocol: number, addressSum: number): void {
  packet.checksumStart = transportStart;
  packet.checksumOffset = checksumOffsetOf(protocol);
  const pseudoHeaderSum = fold(addressSum + protocol + packet.end - transportStart);
  packet.view.setUint16(transportStart + packet.checksumOffset, pseudoHeaderSum);
}

/** Cuts an offloaded packet into its segments in place: each one's headers overwrite the one before. */
export class Segmenter {
  #headers = new Uint8Array(256);
  #headersLength = 0;
  #ipHeaderLength = 0;
  #protocol = 0;
  #addressSum = 0;
  #size = 0;
  #index = 0;
  #dataStart = 0;
  #dataEnd = 0;

  begin(packet: Packet, header: Header): void {
    this.#ipHeaderLength = header.payloadStart - header.start;
    this.#headersLength = this.#ipHeaderLength + transportHeaderLength(packet);
    if (this.#headersLength > this.#headers.length) this.#headers = new Uint8Array(this.#headersLength);
    for (let at = 0; at < this.#headersLength; at++) this.#headers[at] = packet.bytes[header.start + at];
    this.#protocol = header.protocol;
    this.#addressSum = header.sumAddresses(header.version);
    this.#size = packet.segmentSize;
    this.#index = 0;
    this.#dataStart = header.start + this.#headersLength;
    this.#dataEnd = header.end;
  }

  /** Makes `packet` the next segment, its checksum still offloaded. Returns false after the last. */
  next(packet: Packet): boolean {
    const { view, bytes } = packet;
    const index = this.#index++;
    const dataStart = this.#dataStart + index * this.#size;
    if (dataStart >= this.#dataEnd) return false;
    const start = packet.start = dataStart - this.#headersLength;
    const end = packet.end = Math.min(this.#dataEnd, dataStart + this.#size);
    const transport = start + this.#ipHeaderLength;
    for (let at = 0; at < this.#headersLength; at++) bytes[start + at] = this.#headers[at];

    if (bytes[start] >> 4 === 4) {
      view.setUint16(start + 2, end - start);
      view.setUint16(start + 4, view.getUint16(start + 4) + index);
      writeIpv4Checksum(view, start, transport);
    } else {
      view.setUint16(start + 4, end - start - IPV6_HEADER);
    }
    if (this.#protocol === TCP) {
      view.setInt32(transport + 4, (view.getInt32(transport + 4) + index * this.#size) | 0);
      bytes[transport + 13] &= ~((index > 0 ? TCP_CWR : 0) | (end < this.#dataEnd ? TCP_FIN_PSH : 0));
    } else {
      view.setUint16(transport + 4, end - transport);
    }
    packet.segmentSize = 0;
    startChecksum(packet, transport, this.#protocol, this.#addressSum);
    return true;
  }
}
