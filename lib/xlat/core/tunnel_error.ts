// An ICMPv6 error from inside a tunnel, retold in ICMPv4 to the sender of the inner packet (RFC 2473 section 8).
import { type Header, IPV4_HEADER, IPV6_MINIMUM_MTU, sameIpv6 } from "../../ip/header.ts";
import {
  hasValidIcmpChecksum,
  Icmp6,
  ICMP_HEADER,
  isIcmpError,
  largestError,
  writeIcmpChecksum,
} from "../../ip/icmp.ts";
import { findExtension } from "../../ip/icmp_extension.ts";
import type { Packet } from "../../ip/packet.ts";
import { ICMP, IPV4_IN_IP } from "../../ip/protocol.ts";
import { readHeader } from "../../ip/read_header.ts";
import { isForwardableIpv4 } from "../../ip/special_addresses.ts";
import { writeHeader } from "../../ip/write_header.ts";
import { Count, type Outcome, PROCEED } from "../counters.ts";
import type { TunnelEnd } from "../mapper.ts";
import type { Context } from "./context.ts";
import { V4_FRAGMENTATION_NEEDED, V4_HOST_UNREACHABLE } from "./icmp_tables.ts";
import { takeIdentifications } from "./identification.ts";

/** On PROCEED, the packet in hand is the ICMPv4 error. */
export function retellTunnelError(context: Context, packet: Packet, end: TunnelEnd): Outcome {
  const { header, quoted } = context;
  const { view } = packet;
  if (header.payloadLength < ICMP_HEADER) return Count.dropTruncated;
  if (!hasValidIcmpChecksum(view, header)) return Count.dropBadChecksum;
  const limit = findExtension(view, header);
  if (!readHeader(view, header.payloadStart + ICMP_HEADER, limit, quoted)) return Count.dropIcmpBadQuote;
  const overhead = quoted.payloadStart - quoted.start;
  if (!readInner(view, quoted) || !sameIpv6(quoted.source.ipv6, end.address) || !end.hasSent(quoted)) {
    return Count.dropIcmpBadQuote;
  }
  if (isIcmpError(view, quoted)) return Count.dropIcmpNested;
  const isTooBig = view.getUint8(header.payloadStart) === Icmp6.packetTooBig;
  // Section 8.3: a sender that allows fragments has no use for an MTU.
  if (isTooBig && !quoted.dontFragment) return Count.dropIcmpUntranslatable;
  const mtu = Math.max(IPV6_MINIMUM_MTU, Math.min(view.getUint32(header.payloadStart + 4), 0xffff)) -
    overhead;

  const start = header.payloadStart = quoted.start - ICMP_HEADER;
  view.setUint16(start, isTooBig ? V4_FRAGMENTATION_NEEDED : V4_HOST_UNREACHABLE);
  view.setInt32(start + 4, isTooBig ? mtu : 0);
  packet.end = header.end = Math.min(quoted.end, start + largestError(4) - IPV4_HEADER);
  header.payloadLength = header.end - start;
  header.protocol = ICMP;
  header.destination.ipv4 = quoted.source.ipv4;
  context.icmpSources.replace(header.source, 4);
  header.identification = takeIdentifications(context.shared.identifications, header, 1);
  writeIcmpChecksum(view, 4, header);
  packet.start = writeHeader(view, 4, header);
  readHeader(view, packet.start, packet.end, header);
  quoted.end = header.end;
  context.counts[Count.tunnelErrorsRelayed]++;
  return PROCEED;
}

/** Replaces the outer header in `quoted` with the inner one. The outer addresses stay. */
function readInner(view: DataView, quoted: Header): boolean {
  const { version, protocol, fragmentOffset, payloadStart, end } = quoted;
  return version === 6 && protocol === IPV4_IN_IP && fragmentOffset === 0 && payloadStart < end &&
    view.getUint8(payloadStart) >> 4 === 4 && readHeader(view, payloadStart, end, quoted) &&
    quoted.fragmentOffset === 0 && isForwardableIpv4(quoted.source.ipv4);
}
