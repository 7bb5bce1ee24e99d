// The part of a payload that depends on the IP header: transport checksums (RFC 7915 sections 4.5 and 5.5)
// and ICMP echo (sections 4.2 and 5.2). It serves whole packets and the ones quoted in errors.
import { checksumOf, nonZero, replaceInChecksum, sumBytes } from "../../ip/checksum.ts";
import type { Header } from "../../ip/header.ts";
import { Icmp4, Icmp6, icmpProtocol, icmpPseudoHeaderSum } from "../../ip/icmp.ts";
import type { Packet } from "../../ip/packet.ts";
import { UDP } from "../../ip/protocol.ts";
import { replaceAddressSum, rewritePorts } from "../../ip/rewrite.ts";

export function otherVersion(version: number): number {
  return version === 4 ? 6 : 4;
}

/** Rewrites the upper layer for the mapped addresses and ports, as far as it is present. ICMP must be an echo. */
export function translateUpperLayer(packet: Packet, header: Header): void {
  rewritePorts(packet, header);
  if (header.protocol === icmpProtocol(header.version)) {
    header.protocol = icmpProtocol(otherVersion(header.version));
    if (header.fragmentOffset === 0) translateEcho(packet.view, header);
  } else if (header.fragmentOffset === 0) {
    const { version } = header;
    replaceAddressSum(
      packet,
      header,
      header.sumAddresses(version),
      header.sumAddresses(otherVersion(version)),
    );
  }
}

function translateEcho(view: DataView, header: Header): void {
  const { version, payloadStart: at } = header;
  const before = view.getUint16(at);
  const type = version === 4
    ? (before >> 8 === Icmp4.echoRequest ? Icmp6.echoRequest : Icmp6.echoReply)
    : (before >> 8 === Icmp6.echoRequest ? Icmp4.echoRequest : Icmp4.echoReply);
  view.setUint8(at, type);
  const removed = before + icmpPseudoHeaderSum(version, header);
  const added = view.getUint16(at) + icmpPseudoHeaderSum(otherVersion(version), header);
  const checksum = replaceInChecksum(view.getUint16(at + 2), removed, added);
  view.setUint16(at + 2, checksum);
  // A reply of nothing but zeros is the one message an incremental update gets wrong (RFC 1624 section 3).
  if (checksum === 0 && sumBytes(view, at, header.end) === 0) view.setUint16(at + 2, 0xffff);
}

/** Whether this packet starts a UDP datagram that its sender left without a checksum. */
export function lacksUdpChecksum(packet: Packet, header: Header): boolean {
  return header.protocol === UDP && header.fragmentOffset === 0 && packet.checksumStart < 0 &&
    packet.view.getUint16(header.payloadStart + 6) === 0;
}

/** The UDP length of a whole datagram, or -1 if it does not fit the packet. */
export function udpLength(view: DataView, header: Header): number {
  const length = view.getUint16(header.payloadStart + 4);
  return length >= 8 && length <= header.payloadLength ? length : -1;
}

export function computeUdpChecksumForIpv6(view: DataView, header: Header): void {
  const at = header.payloadStart;
  const length = udpLength(view, header);
  const sum = sumBytes(view, at, at + length) + header.sumAddresses(6) + UDP + length;
  view.setUint16(at + 6, nonZero(checksumOf(sum)));
}
