// Packets built from scratch, sharing no code with lib/, so that a translation can be compared with the
// packet a host of the other family would have built.
import { Buffer } from "node:buffer";
import ipaddr from "ipaddr.js";

export const concat = (...parts) => new Uint8Array(Buffer.concat(parts.map((part) => Uint8Array.from(part))));
export const u16 = (value) => [(value >> 8) & 255, value & 255];
export const u32 = (value) => [...u16(value >>> 16), ...u16(value)];
export const word = (bytes, at) => (bytes[at] << 8) | bytes[at + 1];
export const filler = (length) => Uint8Array.from({ length }, (_, index) => index * 7 + 1);
const address = (text) => ipaddr.parse(text).toByteArray();

export function checksum(bytes) {
  let sum = 0;
  bytes.forEach((byte, index) => sum += index % 2 ? byte : byte << 8);
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >> 16);
  return sum ^ 0xffff;
}

export function pseudoHeader({ from, to }, protocol, length) {
  return concat(address(from), address(to), u16(protocol), u32(length));
}

function withChecksum(bytes, at, covered = []) {
  bytes.set(u16(checksum(concat(covered, bytes))), at);
  return bytes;
}

// An upper layer is a function from the addresses to its protocol and bytes.

const ports = ({ fromPort = 2000, toPort = 4000 }) => [...u16(fromPort), ...u16(toPort)];

export const raw = (protocol, bytes) => () => ({ protocol, bytes });

const datagram = (protocol) => (data = filler(8), forcedChecksum = undefined) => (ends) => {
  const bytes = concat(ports(ends), u16(protocol === 17 ? 8 + data.length : 0), u16(0), data);
  withChecksum(bytes, 6, pseudoHeader(ends, protocol, bytes.length));
  bytes.set(u16(forcedChecksum ?? (word(bytes, 6) || 0xffff)), 6);
  return { protocol, bytes };
};

export const udp = datagram(17);
export const udpLite = datagram(136);

export const tcp = (data = filler(8), { sequence = 1, flags = 0x18 } = {}) => (ends) => {
  const bytes = concat(ports(ends), u32(sequence), u32(9), [0x50, flags], u16(999), u32(0), data);
  return { protocol: 6, bytes: withChecksum(bytes, 16, pseudoHeader(ends, 6, bytes.length)) };
};

export const dccp = (data = filler(8)) => (ends) => {
  const bytes = concat(ports(ends), [4, 0], u16(0), [5, 0], u16(0), u32(1), data);
  return { protocol: 33, bytes: withChecksum(bytes, 6, pseudoHeader(ends, 33, bytes.length)) };
};

export const icmp = (type, code, second = 0, ...body) => (ends) => {
  const bytes = concat([type, code, 0, 0], u32(second), ...body);
  if (!ends.from.includes(":")) return { protocol: 1, bytes: withChecksum(bytes, 2) };
  return { protocol: 58, bytes: withChecksum(bytes, 2, pseudoHeader(ends, 58, bytes.length)) };
};

export const echo = (data = filler(8), isReply = false) => (ends) =>
  icmp(
    ends.from.includes(":") ? (isReply ? 129 : 128) : (isReply ? 0 : 8),
    0,
    (ends.echoId ?? 0x1234) << 16 | 1,
    data,
  )(ends);

/** Part of an upper layer, as a fragment carries it. */
export const slice = (upper, start, end = undefined) => (ends) => ({
  ...upper(ends),
  bytes: upper(ends).bytes.slice(start, end),
});

/** An RFC 4884 extension structure of `length` bytes that holds one MPLS label stack object. */
export function extension(length) {
  return withChecksum(concat([0x20, 0, 0, 0], u16(length - 4), [1, 1], filler(length - 8)), 2);
}

export function ipv4(fields, upper) {
  const { from, to, ttl = 64, tos = 0, id = 0, df = false, more = false, offset = 0, options = [] } = fields;
  const { protocol, bytes } = upper(fields);
  const length = 20 + options.length;
  const fragment = (df ? 0x4000 : 0) | (more ? 0x2000 : 0) | offset / 8;
  const header = concat(
    [
      0x40 | length / 4,
      tos,
      ...u16(length + bytes.length),
      ...u16(id),
      ...u16(fragment),
      ttl,
      protocol,
      0,
      0,
    ],
    address(from),
    address(to),
    options,
  );
  return concat(withChecksum(header, 10), bytes);
}

/** `extensions` are `[type, ...bytes after Next Header]`. `fragment` adds a Fragment header after them. */
export function ipv6(fields, upper) {
  const { from, to, ttl = 64, tos = 0, flow = 0, extensions = [], fragment } = fields;
  const { protocol, bytes } = upper(fields);
  const { id = 0, offset = 0, more = false } = fragment ?? {};
  const chain = [...extensions, ...fragment ? [[44, 0, ...u16(offset | +more), ...u32(id)]] : []];
  const types = [...chain.map(([type]) => type), protocol];
  const payload = concat(...chain.map(([, ...rest], index) => [types[index + 1], ...rest]), bytes);
  return concat(
    u32(6 << 28 | tos << 20 | flow),
    u16(payload.length),
    [types[0], ttl],
    address(from),
    address(to),
    payload,
  );
}

/** Hex, with the IPv4 Identification zeroed where it is the translator's to choose. */
export function comparable(packet) {
  const copy = Uint8Array.from(packet);
  if (copy[0] >> 4 === 4 && (word(copy, 6) & 0x3fff) === 0) {
    if (checksum(copy.subarray(0, 20)) !== 0) return "bad header checksum";
    copy.fill(0, 4, 6).fill(0, 10, 12);
  }
  return copy.toHex();
}
