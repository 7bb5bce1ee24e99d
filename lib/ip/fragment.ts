import type { Header } from "./header.ts";
import { completeChecksum } from "./offload.ts";
import type { Packet, PacketSink } from "./packet.ts";
import { writeHeader, writtenLength } from "./write_header.ts";

/**
 * Sends the payload of `header` as fragments of at most `mtu` bytes, and returns how many. The payload may
 * itself be a fragment. Each header overwrites the end of the fragment already sent, so nothing is copied.
 */
export function sendFragments(
  packet: Packet,
  version: number,
  header: Header,
  mtu: number,
  sink: PacketSink,
): number {
  completeChecksum(packet);
  const moreAfterLast = header.moreFragments;
  header.hasFragmentFields = true;
  const room = (mtu - writtenLength(version, header)) & ~7;
  let count = 0;
  do {
    header.payloadLength = Math.min(room, header.end - header.payloadStart);
    packet.end = header.payloadStart + header.payloadLength;
    header.moreFragments = packet.end < header.end || moreAfterLast;
    packet.start = writeHeader(packet.view, version, header);
    sink(packet);
    header.payloadStart += room;
    header.fragmentOffset += room;
    count++;
  } while (header.payloadStart < header.end);
  return count;
}
