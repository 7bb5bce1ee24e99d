// The steps of forwarding a packet that stays IPv4: into a tunnel, out of one, or through a NAT44.
import { sumWord } from "../../ip/checksum.ts";
import { sendFragments } from "../../ip/fragment.ts";
import type { Header } from "../../ip/header.ts";
import { isIcmpError, writeIcmpChecksum } from "../../ip/icmp.ts";
import { wirePayloadLength } from "../../ip/offload.ts";
import type { Packet, PacketSink } from "../../ip/packet.ts";
import { replaceAddressSum, rewritePorts } from "../../ip/rewrite.ts";
import { writeIpv4Checksum } from "../../ip/write_header.ts";
import { Count, type Outcome, PROCEED } from "../counters.ts";
import { type Context, SEGMENT } from "./context.ts";
import { readError } from "./icmp_error.ts";
import { isCutShort } from "./screening.ts";

/** Checks the upper layer, and reads what an ICMP error quotes. */
export function readUpperLayer(context: Context, packet: Packet): Outcome {
  if (isCutShort(context.header)) return Count.dropTruncated;
  return isIcmpError(packet.view, context.header) ? readError(context, packet) : PROCEED;
}

/** After `readUpperLayer`: the header that the packet in hand quotes, if it is an error. */
export function quoteOf({ header, quoted }: Context, { view }: Packet): Header | undefined {
  return isIcmpError(view, header) ? quoted : undefined;
}

/** What a router checks before it forwards over a link of this MTU. */
export function checkForwardable(context: Context, packet: Packet, mtu: number): Outcome {
  const { header } = context;
  if (header.hopLimit <= 1) return Count.dropHopLimit;
  if (header.pendingRoute !== 0) return Count.dropSourceRoute;
  // Without DF, each segment may need fragments and an identification of its own.
  if (!header.dontFragment) return packet.segmentSize > 0 ? SEGMENT : PROCEED;
  if (header.payloadStart - header.start + wirePayloadLength(packet, header) <= mtu) return PROCEED;
  context.reportedMtu = mtu;
  return Count.dropTooBig;
}

/** Writes into the packet what the mapper changed in its header and in `quoted`, and counts a hop. */
export function rewriteIpv4({ header }: Context, packet: Packet, quoted: Header | undefined): void {
  const { view } = packet;
  if (quoted !== undefined) {
    rewriteEnds(packet, quoted);
    writeIcmpChecksum(view, 4, header);
  }
  view.setUint8(header.start + 1, header.trafficClass);
  view.setUint16(header.start + 4, header.identification);
  view.setUint8(header.start + 8, --header.hopLimit);
  rewriteEnds(packet, header);
}

function rewriteEnds(packet: Packet, header: Header): void {
  const { view } = packet;
  const { start } = header;
  const removed = sumWord(view.getInt32(start + 12)) + sumWord(view.getInt32(start + 16));
  const added = header.sumAddresses(4);
  view.setInt32(start + 12, header.source.ipv4);
  view.setInt32(start + 16, header.destination.ipv4);
  writeIpv4Checksum(view, start, header.payloadStart);
  rewritePorts(packet, header);
  if (header.fragmentOffset === 0 && removed !== added) replaceAddressSum(packet, header, removed, added);
}

/** Sends the rewritten packet, as fragments if it has no DF and exceeds `mtu`. */
export function sendIpv4({ header, counts }: Context, packet: Packet, mtu: number, sink: PacketSink): void {
  if (header.dontFragment || header.end - header.start <= mtu) sink(packet);
  else counts[Count.fragmentsCreated] += sendFragments(packet, 4, header, mtu, sink);
}

/** Maps the packet in hand by `Mapper.toIpv4` and sends it on. A packet that is refused is left as it came. */
export function deliverIpv4(context: Context, packet: Packet, delivered: Outcome): Outcome {
  const { header, config } = context;
  const quoted = quoteOf(context, packet);
  let outcome = checkForwardable(context, packet, config.ipv4Mtu);
  if (outcome === PROCEED) outcome = context.mapper.toIpv4(header, quoted, packet);
  if (outcome !== PROCEED) return outcome;
  header.trafficClass = config.tos ?? header.trafficClass;
  rewriteIpv4(context, packet, quoted);
  sendIpv4(context, packet, config.ipv4Mtu, context.sink);
  return delivered;
}

/** The whole path of a mapper that `staysIpv4`. */
export function translateNat44(context: Context, packet: Packet): Outcome {
  if (context.header.version !== 4) return Count.dropForeignProtocol;
  const outcome = readUpperLayer(context, packet);
  return outcome === PROCEED ? deliverIpv4(context, packet, Count.packets4to4) : outcome;
}
