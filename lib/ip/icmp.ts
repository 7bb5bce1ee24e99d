import { checksumOf, fold, sumBytes } from "./checksum.ts";
import type { Header } from "./header.ts";
import { ICMP, ICMPV6 } from "./protocol.ts";

export const ICMP_HEADER = 8;

/** ICMPv4 types (RFC 792). */
export const Icmp4 = {
  echoReply: 0,
  unreachable: 3,
  sourceQuench: 4,
  redirect: 5,
  echoRequest: 8,
  timeExceeded: 11,
  parameterProblem: 12,
} as const;

/** ICMPv6 types (RFC 4443). */
export const Icmp6 = {
  unreachable: 1,
  packetTooBig: 2,
  timeExceeded: 3,
  parameterProblem: 4,
  echoRequest: 128,
  echoReply: 129,
  redirect: 137,
} as const;

/** A type and a code, as the first 16 bits of a message hold them. */
export function icmpKind(type: number, code: number): number {
  return (type << 8) | code;
}

export function icmpProtocol(version: number): number {
  return version === 4 ? ICMP : ICMPV6;
}

/** The largest error, IP header included (RFC 1812 section 4.3.2.3, RFC 4443 section 2.4). */
export function largestError(version: number): number {
  return version === 4 ? 576 : 1280;
}

/** The type of the ICMP message that starts in this packet, or -1. */
export function icmpType(view: DataView, header: Header): number {
  const startsHere = header.fragmentOffset === 0 && header.payloadStart < header.end;
  return header.protocol === icmpProtocol(header.version) && startsHere
    ? view.getUint8(header.payloadStart)
    : -1;
}

export function isEcho(view: DataView, header: Header): boolean {
  const type = icmpType(view, header);
  return header.version === 4
    ? type === Icmp4.echoRequest || type === Icmp4.echoReply
    : type === Icmp6.echoRequest || type === Icmp6.echoReply;
}

export function isEchoRequest(view: DataView, header: Header): boolean {
  return icmpType(view, header) === (header.version === 4 ? Icmp4.echoRequest : Icmp6.echoRequest);
}

export function isIcmpError(view: DataView, header: Header): boolean {
  const type = icmpType(view, header);
  if (header.version === 6) return type >= 0 && type < 128;
  return (type >= Icmp4.unreachable && type <= Icmp4.redirect) || type === Icmp4.timeExceeded ||
    type === Icmp4.parameterProblem;
}

/** What an ICMP checksum covers besides the message: in IPv6 a pseudo-header, in IPv4 nothing. */
export function icmpPseudoHeaderSum(version: number, header: Header): number {
  return version === 4 ? 0 : header.sumAddresses(6) + header.payloadLength + ICMPV6;
}

export function hasValidIcmpChecksum(view: DataView, header: Header): boolean {
  const sum = sumBytes(view, header.payloadStart, header.end) + icmpPseudoHeaderSum(header.version, header);
  return fold(sum) === 0xffff;
}

export function writeIcmpChecksum(view: DataView, version: number, header: Header): void {
  view.setUint16(header.payloadStart + 2, 0);
  const sum = sumBytes(view, header.payloadStart, header.end) + icmpPseudoHeaderSum(version, header);
  view.setUint16(header.payloadStart + 2, checksumOf(sum));
}
