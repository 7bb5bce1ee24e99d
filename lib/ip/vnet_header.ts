// struct virtio_net_hdr, which a TUN device puts before every packet: flags, gso_type, hdr_len, gso_size,
// csum_start and csum_offset.
import { transportHeaderLength } from "./offload.ts";
import { HEADROOM, type Packet } from "./packet.ts";
import { checksumOffsetOf, TCP } from "./protocol.ts";

export const VNET_HEADER = 10;
const NEEDS_CSUM = 1;
const GSO_TCPV4 = 1;
const GSO_TCPV6 = 4;
const GSO_UDP_L4 = 5;

/** Describes the packet of a read of `length` bytes whose header ends at the headroom. False if there is none. */
export function readVnetHeader(packet: Packet, length: number): boolean {
  if (length < VNET_HEADER) return false;
  const { view } = packet;
  const at = HEADROOM - VNET_HEADER;
  packet.start = HEADROOM;
  packet.end = at + length;
  packet.segmentSize = view.getUint8(at + 1) === 0 ? 0 : view.getUint16(at + 4, true);
  packet.checksumStart = view.getUint8(at) & NEEDS_CSUM ? HEADROOM + view.getUint16(at + 6, true) : -1;
  packet.checksumOffset = view.getUint16(at + 8, true);
  return true;
}

/** Writes the header before the packet, and returns where it starts. */
export function writeVnetHeader(packet: Packet): number {
  const { view, start, checksumStart, checksumOffset, segmentSize } = packet;
  const at = start - VNET_HEADER;
  if (checksumStart < 0) {
    view.setInt32(at, 0);
    view.setInt32(at + 4, 0);
    view.setUint16(at + 8, 0);
    return at;
  }
  const tcpType = view.getUint8(start) >> 4 === 4 ? GSO_TCPV4 : GSO_TCPV6;
  const type = checksumOffset === checksumOffsetOf(TCP) ? tcpType : GSO_UDP_L4;
  view.setUint8(at, NEEDS_CSUM);
  view.setUint8(at + 1, segmentSize === 0 ? 0 : type);
  // The kernel refuses an hdr_len past the end, which a wrong TCP data offset would give.
  view.setUint16(at + 2, Math.min(checksumStart + transportHeaderLength(packet), packet.end) - start, true);
  view.setUint16(at + 4, segmentSize, true);
  view.setUint16(at + 6, checksumStart - start, true);
  view.setUint16(at + 8, checksumOffset, true);
  return at;
}
