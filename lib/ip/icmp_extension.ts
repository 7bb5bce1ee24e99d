// Multi-part ICMP errors (RFC 4884): a quoted packet, padded, and then an extension structure.
import { sumBytes } from "./checksum.ts";
import type { Header } from "./header.ts";
import { Icmp4, Icmp6, ICMP_HEADER } from "./icmp.ts";
import type { Packet } from "./packet.ts";

/** Section 5.1: a quote that an extension follows is at least this long. */
const SHORTEST_QUOTE = 128;
const EXTENSION_HEADER = 4;
const EXTENSION_VERSION = 2;

/** Section 4: the types with a length field. */
function isExtensible(version: number, type: number): boolean {
  return version === 4
    ? type === Icmp4.unreachable || type === Icmp4.timeExceeded || type === Icmp4.parameterProblem
    : type === Icmp6.unreachable || type === Icmp6.timeExceeded;
}

function lengthFieldOffset(version: number): number {
  return version === 4 ? 5 : 4;
}

function lengthUnit(version: number): number {
  return version === 4 ? 4 : 8;
}

/** Where the extension of an ICMP error starts; the end of the message if it has none. */
export function findExtension(view: DataView, header: Header): number {
  const { version, payloadStart, end } = header;
  if (!isExtensible(version, view.getUint8(payloadStart))) return end;
  const quoteStart = payloadStart + ICMP_HEADER;
  const declared = view.getUint8(payloadStart + lengthFieldOffset(version)) * lengthUnit(version);
  if (declared >= SHORTEST_QUOTE) return Math.min(end, quoteStart + declared);

  // Routers older than the RFC put an extension at 128 and declare nothing (section 5.5); others declare
  // less than 128. Both are believed only if an extension is really there.
  const usual = quoteStart + SHORTEST_QUOTE;
  if (startsExtension(view, usual, end) && sumBytes(view, usual, end) === 0xffff) return usual;
  return declared > 0 && startsExtension(view, quoteStart + declared, end) ? quoteStart + declared : end;
}

function startsExtension(view: DataView, at: number, end: number): boolean {
  return at + EXTENSION_HEADER <= end && view.getUint16(at) === EXTENSION_VERSION << 12;
}

/**
 * Fits the error whose header is at `start` into `room` bytes, and returns its new end. Its quote runs to
 * `extensionStart` and its extension from there to `packet.end`. The quote is cut before the extension is.
 */
export function fitError(
  packet: Packet,
  version: number,
  start: number,
  extensionStart: number,
  room: number,
): number {
  const { bytes } = packet;
  const quoteStart = start + ICMP_HEADER;
  const extensionLength = packet.end - extensionStart;
  const limit = start + room;
  if (extensionLength === 0 || !isExtensible(version, bytes[start])) return Math.min(extensionStart, limit);

  // Rounded down, because padding a quote that was cut short would invent bytes of the packet.
  const unit = lengthUnit(version);
  const longest = Math.min(extensionStart, limit - extensionLength) - quoteStart;
  const quoteEnd = quoteStart + Math.max(SHORTEST_QUOTE, longest & -unit);
  const end = Math.min(quoteEnd + extensionLength, limit);
  bytes.copyWithin(quoteEnd, extensionStart, extensionStart + end - quoteEnd);
  bytes.fill(0, extensionStart, quoteEnd);
  bytes[start + lengthFieldOffset(version)] = (quoteEnd - quoteStart) / unit;
  return end;
}
