// A header is written to end where its payload starts, so the payload never moves.
import { checksumOf, sumBytes } from "./checksum.ts";
import { FRAGMENT_HEADER, type Header, IPV4_HEADER, IPV6_HEADER } from "./header.ts";
import { FRAGMENT } from "./protocol.ts";

/** The length of the header that `writeHeader` writes: no options, and no extension but Fragment. */
export function writtenLength(version: number, header: Header): number {
  return version === 4 ? IPV4_HEADER : header.hasFragmentFields ? IPV6_HEADER + FRAGMENT_HEADER : IPV6_HEADER;
}

/** Writes `header` in the given family before its payload, and returns where it starts. */
export function writeHeader(view: DataView, version: number, header: Header): number {
  const start = header.payloadStart - writtenLength(version, header);
  if (version === 4) writeIpv4(view, start, header);
  else writeIpv6(view, start, header);
  return start;
}

function writeIpv4(view: DataView, start: number, header: Header): void {
  const flags = (header.dontFragment ? 0x4000 : 0) | (header.moreFragments ? 0x2000 : 0);
  view.setUint16(start, 0x4500 | header.trafficClass);
  view.setUint16(start + 2, Math.min(0xffff, IPV4_HEADER + header.payloadLength));
  view.setUint16(start + 4, header.identification);
  view.setUint16(start + 6, flags | (header.fragmentOffset >> 3));
  view.setUint16(start + 8, (header.hopLimit << 8) | header.protocol);
  view.setInt32(start + 12, header.source.ipv4);
  view.setInt32(start + 16, header.destination.ipv4);
  writeIpv4Checksum(view, start, header.payloadStart);
}

export function writeIpv4Checksum(view: DataView, start: number, end: number): void {
  view.setUint16(start + 10, 0);
  view.setUint16(start + 10, checksumOf(sumBytes(view, start, end)));
}

function writeIpv6(view: DataView, start: number, header: Header): void {
  const fragmented = header.hasFragmentFields;
  view.setInt32(start, 0x60000000 | (header.trafficClass << 20));
  view.setUint16(start + 4, header.payloadLength + (fragmented ? FRAGMENT_HEADER : 0));
  view.setUint16(start + 6, ((fragmented ? FRAGMENT : header.protocol) << 8) | header.hopLimit);
  for (let word = 0; word < 4; word++) {
    view.setInt32(start + 8 + word * 4, header.source.ipv6[word]);
    view.setInt32(start + 24 + word * 4, header.destination.ipv6[word]);
  }
  if (!fragmented) return;
  view.setUint16(start + IPV6_HEADER, header.protocol << 8);
  view.setUint16(start + IPV6_HEADER + 2, header.fragmentOffset | (header.moreFragments ? 1 : 0));
  view.setInt32(start + IPV6_HEADER + 4, header.identification);
}
