// The checks a packet passes before any address is mapped. None of them changes the packet's headers.
import { sumBytes } from "../../ip/checksum.ts";
import type { Header } from "../../ip/header.ts";
import { ICMP_HEADER, icmpProtocol, isEcho, isIcmpError } from "../../ip/icmp.ts";
import { settleOffloads } from "../../ip/offload.ts";
import type { Packet } from "../../ip/packet.ts";
import { AUTHENTICATION, checksumOffsetOf, IGMP, isIpv6Extension } from "../../ip/protocol.ts";
import { readHeader } from "../../ip/read_header.ts";
import { isForwardableIpv4, isForwardableIpv6 } from "../../ip/special_addresses.ts";
import { Count, type Outcome, PROCEED } from "../counters.ts";
import { otherVersion } from "./upper_layer.ts";

/** Reads the header, and checks what any router would (RFC 1812 sections 5.2.2 and 5.3.7). */
export function admit(packet: Packet, header: Header): Outcome {
  const { view } = packet;
  if (!readHeader(view, packet.start, packet.end, header)) return Count.dropMalformed;
  if (header.payloadStart + header.payloadLength > header.end) return Count.dropTruncated;
  packet.end = header.end;
  if (header.version === 4) {
    if (sumBytes(view, header.start, header.payloadStart) !== 0xffff) return Count.dropBadChecksum;
    if (!isForwardableIpv4(header.destination.ipv4)) return Count.dropIllegalDestination;
    // RFC 7915 section 4.1: an error from an illegal source still helps whoever is troubleshooting.
    if (!isForwardableIpv4(header.source.ipv4) && !isIcmpError(view, header)) return Count.dropIllegalSource;
  } else {
    if (!isForwardableIpv6(header.destination.ipv6)) return Count.dropIllegalDestination;
    if (!isForwardableIpv6(header.source.ipv6) && !isIcmpError(view, header)) return Count.dropIllegalSource;
  }
  return settleOffloads(packet, header) ? PROCEED : Count.dropMalformed;
}

/** Checks that the packet may be forwarded and has a form in the other family (RFC 7915 sections 4.1, 5.1). */
export function checkTranslatable(view: DataView, header: Header): Outcome {
  const { version, protocol } = header;
  if (header.hopLimit <= 1) return Count.dropHopLimit;
  if (header.pendingRoute !== 0) return Count.dropSourceRoute;
  if (hasHeaderAfterFragment(header)) return Count.dropHeaderAfterFragment;
  // Copied across, these numbers would let a sender forge extension headers or untranslated ICMP.
  if (isIpv6Extension(protocol) || protocol === icmpProtocol(otherVersion(version)) || protocol === IGMP) {
    return Count.dropForeignProtocol;
  }
  if (protocol === icmpProtocol(version)) {
    // Section 1.2: the ICMPv6 checksum covers a length that no single fragment shows.
    if (header.isFragment) return Count.dropIcmpFragment;
    if (isCutShort(header)) return Count.dropTruncated;
    return isEcho(view, header) || isIcmpError(view, header) ? PROCEED : Count.dropIcmpUntranslatable;
  }
  return isCutShort(header) ? Count.dropTruncated : PROCEED;
}

/** Whether the upper layer ends before its ICMP header or its transport checksum does. */
export function isCutShort({ version, protocol, fragmentOffset, payloadLength }: Header): boolean {
  const checksumOffset = checksumOffsetOf(protocol);
  const shortest = protocol === icmpProtocol(version)
    ? ICMP_HEADER
    : checksumOffset < 0
    ? 0
    : checksumOffset + 2;
  return fragmentOffset === 0 && payloadLength < shortest;
}

export function hasHeaderAfterFragment({ version, protocol, hasFragmentFields }: Header): boolean {
  return version === 6 && hasFragmentFields && (isIpv6Extension(protocol) || protocol === AUTHENTICATION);
}
