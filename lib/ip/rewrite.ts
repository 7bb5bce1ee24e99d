import { nonZero, replaceInChecksum, replaceInSum } from "./checksum.ts";
import type { Header } from "./header.ts";
import type { Packet } from "./packet.ts";
import { checksumOffsetOf, hasPorts, UDP, UDP_LITE } from "./protocol.ts";

/**
 * Writes each endpoint's `mappedPort`, where it has one, and updates the checksum if the packet reaches that
 * far. For an ICMP echo, either endpoint's is the identifier. It does not serve SCTP, whose checksum is a CRC.
 */
export function rewritePorts(packet: Packet, header: Header): void {
  const { source, destination, payloadStart, protocol } = header;
  if (source.port < 0) return;
  if (source.mappedPort >= 0) {
    replaceWord(packet, header, payloadStart + (hasPorts(protocol) ? 0 : 4), source.mappedPort);
  }
  if (destination.mappedPort >= 0) {
    replaceWord(packet, header, payloadStart + (hasPorts(protocol) ? 2 : 4), destination.mappedPort);
  }
}

/** Replaces 16 aligned bits of a transport or ICMP header. */
export function replaceWord(packet: Packet, header: Header, at: number, value: number): void {
  const { view } = packet;
  const { protocol } = header;
  const before = view.getUint16(at);
  view.setUint16(at, value);
  const checksumAt = header.payloadStart + (hasPorts(protocol) ? checksumOffsetOf(protocol) : 2);
  // An offloaded checksum has yet to cover these bytes.
  if (packet.checksumStart >= 0 || checksumAt + 2 > header.end) return;
  const checksum = view.getUint16(checksumAt);
  if (protocol === UDP && checksum === 0) return;
  const updated = replaceInChecksum(checksum, before, value);
  view.setUint16(checksumAt, protocol === UDP ? nonZero(updated) : updated);
}

/** Updates a transport checksum, if the packet reaches that far, for addresses with another sum. */
export function replaceAddressSum(packet: Packet, header: Header, removed: number, added: number): void {
  const { view } = packet;
  const offset = checksumOffsetOf(header.protocol);
  const at = header.payloadStart + offset;
  if (offset < 0 || at + 2 > header.end) return;
  const field = view.getUint16(at);
  if (packet.checksumStart >= 0) {
    view.setUint16(at, replaceInSum(field, removed, added));
  } else if (header.protocol !== UDP && header.protocol !== UDP_LITE) {
    view.setUint16(at, replaceInChecksum(field, removed, added));
  } else if (field !== 0) {
    view.setUint16(at, nonZero(replaceInChecksum(field, removed, added)));
  }
}
