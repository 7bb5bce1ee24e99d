import { FRAGMENT_HEADER, type Header, IPV4_HEADER, IPV6_HEADER } from "./header.ts";
import { isEcho } from "./icmp.ts";
import { DESTINATION_OPTIONS, FRAGMENT, hasPorts, HOP_BY_HOP, isIpv6Extension, ROUTING } from "./protocol.ts";

const END_OF_OPTIONS = 0;
const NO_OPERATION = 1;
const LOOSE_SOURCE_ROUTE = 131;
const STRICT_SOURCE_ROUTE = 137;
const PAD1 = 0;

/**
 * Reads the IP header at `start`, and returns false if it is malformed or runs past `limit`. The payload
 * may be cut short: compare `payloadLength` with `end`.
 */
export function readHeader(view: DataView, start: number, limit: number, header: Header): boolean {
  if (start >= limit) return false;
  header.version = view.getUint8(start) >> 4;
  header.start = start;
  header.pendingRoute = 0;
  const valid = header.version === 4
    ? readIpv4(view, start, limit, header)
    : header.version === 6 && readIpv6(view, start, limit, header);
  if (valid) readPorts(view, header);
  return valid;
}

/** RFC 791 section 3.1. */
function readIpv4(view: DataView, start: number, limit: number, header: Header): boolean {
  const headerLength = (view.getUint8(start) & 15) * 4;
  if (headerLength < IPV4_HEADER || start + headerLength > limit) return false;
  const totalLength = view.getUint16(start + 2);
  if (totalLength < headerLength) return false;
  const fragmentWord = view.getUint16(start + 6);
  header.payloadStart = start + headerLength;
  header.payloadLength = totalLength - headerLength;
  header.end = Math.min(limit, start + totalLength);
  header.trafficClass = view.getUint8(start + 1);
  header.identification = view.getUint16(start + 4);
  header.dontFragment = (fragmentWord & 0x4000) !== 0;
  header.moreFragments = (fragmentWord & 0x2000) !== 0;
  header.fragmentOffset = (fragmentWord & 0x1fff) * 8;
  header.hasFragmentFields = (fragmentWord & 0x3fff) !== 0;
  header.hopLimit = view.getUint8(start + 8);
  header.protocol = view.getUint8(start + 9);
  header.source.ipv4 = view.getInt32(start + 12);
  header.destination.ipv4 = view.getInt32(start + 16);
  return headerLength === IPV4_HEADER || readOptions(view, header);
}

function readOptions(view: DataView, header: Header): boolean {
  const end = header.payloadStart;
  let at = header.start + IPV4_HEADER;
  while (at < end && view.getUint8(at) !== END_OF_OPTIONS) {
    const type = view.getUint8(at);
    if (type === NO_OPERATION) {
      at++;
      continue;
    }
    const length = at + 1 < end ? view.getUint8(at + 1) : 0;
    if (length < 2 || at + length > end) return false;
    if (type === LOOSE_SOURCE_ROUTE || type === STRICT_SOURCE_ROUTE) {
      if (length < 3) return false;
      // The route is used up once its pointer passes its length.
      if (view.getUint8(at + 2) <= length) header.pendingRoute = at - header.start;
    }
    at += length;
  }
  return true;
}

/** RFC 8200 sections 3 and 4. The walk stops at a Fragment header: what follows is fragment data. */
function readIpv6(view: DataView, start: number, limit: number, header: Header): boolean {
  let at = start + IPV6_HEADER;
  if (at > limit) return false;
  const declaredEnd = at + view.getUint16(start + 4);
  const end = Math.min(limit, declaredEnd);
  header.trafficClass = (view.getUint16(start) >> 4) & 0xff;
  header.hopLimit = view.getUint8(start + 7);
  header.identification = header.fragmentOffset = 0;
  header.dontFragment = header.moreFragments = header.hasFragmentFields = false;
  for (let word = 0; word < 4; word++) {
    header.source.ipv6[word] = view.getInt32(start + 8 + word * 4);
    header.destination.ipv6[word] = view.getInt32(start + 24 + word * 4);
  }

  let protocol = view.getUint8(start + 6);
  while (isIpv6Extension(protocol) && !header.hasFragmentFields) {
    if (at + 8 > end || (protocol === HOP_BY_HOP && at !== start + IPV6_HEADER)) return false;
    if (protocol === FRAGMENT) {
      header.hasFragmentFields = true;
      header.fragmentOffset = view.getUint16(at + 2) & 0xfff8;
      header.moreFragments = (view.getUint8(at + 3) & 1) !== 0;
      header.identification = view.getInt32(at + 4);
    } else if (protocol === ROUTING && view.getUint8(at + 3) !== 0 && header.pendingRoute === 0) {
      header.pendingRoute = at + 3 - start;
    }
    const length = protocol === FRAGMENT ? FRAGMENT_HEADER : (view.getUint8(at + 1) + 1) * 8;
    protocol = view.getUint8(at);
    at += length;
  }
  header.protocol = protocol;
  header.payloadStart = at;
  header.payloadLength = declaredEnd - at;
  header.end = end;
  return at <= end;
}

/**
 * For a packet's final destination: from `header.start` to the first Destination Option that may not be
 * skipped (RFC 8200 section 4.2), or 0. The options that we know, padding and the encapsulation limit, may be.
 */
export function findUnknownOption(bytes: Uint8Array, { version, start, payloadStart }: Header): number {
  if (version === 4) return 0;
  for (let at = start + IPV6_HEADER, type = bytes[start + 6]; at < payloadStart && type !== FRAGMENT;) {
    const end = at + (bytes[at + 1] + 1) * 8;
    for (let option = at + 2; type === DESTINATION_OPTIONS && option < end;) {
      if (bytes[option] >> 6 !== 0) return option - start;
      option += bytes[option] === PAD1 ? 1 : 2 + bytes[option + 1];
    }
    type = bytes[at];
    at = end;
  }
  return 0;
}

function readPorts(view: DataView, header: Header): void {
  const at = header.payloadStart;
  header.source.port = header.destination.port = -1;
  header.source.mappedPort = header.destination.mappedPort = -1;
  if (header.fragmentOffset !== 0 || at + 4 > header.end) return;
  if (hasPorts(header.protocol)) {
    header.source.port = view.getUint16(at);
    header.destination.port = view.getUint16(at + 2);
  } else if (at + 6 <= header.end && isEcho(view, header)) {
    header.source.port = header.destination.port = view.getUint16(at + 4);
  }
}
