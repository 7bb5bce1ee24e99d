// ICMP errors and the packets they quote (RFC 7915 sections 4.3 and 5.3).
import { IPV4_HEADER, IPV6_MINIMUM_MTU } from "../../ip/header.ts";
import {
  hasValidIcmpChecksum,
  ICMP_HEADER,
  icmpProtocol,
  isEcho,
  isIcmpError,
  largestError,
  writeIcmpChecksum,
} from "../../ip/icmp.ts";
import { findExtension, fitError } from "../../ip/icmp_extension.ts";
import type { Packet } from "../../ip/packet.ts";
import { isIpv6Extension } from "../../ip/protocol.ts";
import { readHeader } from "../../ip/read_header.ts";
import { writeHeader, writtenLength } from "../../ip/write_header.ts";
import { Count, type Outcome, PROCEED } from "../counters.ts";
import type { Context } from "./context.ts";
import { HEADER_GROWTH, NONE, translateKind, translateParameter } from "./icmp_tables.ts";
import { otherVersion, translateUpperLayer } from "./upper_layer.ts";

/**
 * Section 5.1: an IPv6 host sends 1280 bytes whatever it is told, so IPv4 routers must be free to fragment
 * what that becomes.
 */
export function needsDontFragment(payloadLength: number): boolean {
  return IPV4_HEADER + payloadLength > IPV6_MINIMUM_MTU - HEADER_GROWTH;
}

/** Checks that an ICMP error can be translated, and reads the packet it quotes into `context.quoted`. */
export function readError({ header, quoted }: Context, { view }: Packet): Outcome {
  // The checksum is computed afresh, which would otherwise vouch for a corrupted message.
  if (!hasValidIcmpChecksum(view, header)) return Count.dropBadChecksum;
  if (translateKind(view, header.payloadStart, header.version) === NONE) return Count.dropIcmpUntranslatable;

  const isReadable = readHeader(view, header.payloadStart + ICMP_HEADER, findExtension(view, header), quoted);
  if (!isReadable || quoted.version !== header.version || isIpv6Extension(quoted.protocol)) {
    return Count.dropIcmpBadQuote;
  }
  if (quoted.protocol !== icmpProtocol(quoted.version) || quoted.fragmentOffset !== 0) return PROCEED;
  if (isIcmpError(view, quoted)) return Count.dropIcmpNested;
  if (quoted.payloadStart + 4 > quoted.end) return Count.dropIcmpBadQuote;
  return isEcho(view, quoted) ? PROCEED : Count.dropIcmpUntranslatable;
}

/** Rewrites the error once both headers are mapped, and leaves `context.header` describing the result. */
export function translateError(context: Context, packet: Packet): void {
  const { header, quoted } = context;
  const { view } = packet;
  const version = otherVersion(header.version);
  const kind = translateKind(view, header.payloadStart, header.version);
  const parameter = translateParameter(view, header.payloadStart, kind, quoted, context.config);
  const extensionStart = findExtension(view, header);

  if (header.source.mappedBy === "") {
    context.icmpSources.replace(header.source, version);
    context.counts[Count.icmpSourcesReplaced]++;
  }
  translateUpperLayer(packet, quoted);
  quoted.dontFragment = !quoted.hasFragmentFields && needsDontFragment(quoted.payloadLength);
  const start = writeHeader(view, version, quoted) - ICMP_HEADER;
  view.setUint16(start, kind);
  view.setInt32(start + 4, parameter);

  header.protocol = icmpProtocol(version);
  header.payloadStart = start;
  header.end = fitError(
    packet,
    version,
    start,
    extensionStart,
    largestError(version) - writtenLength(version, header),
  );
  header.payloadLength = header.end - start;
  writeIcmpChecksum(view, version, header);
}
