import { IPV4_HEADER, IPV6_MINIMUM_MTU } from "../../ip/header.ts";
import { segmentCount, wirePayloadLength } from "../../ip/offload.ts";
import type { Packet } from "../../ip/packet.ts";
import { isForwardableIpv4 } from "../../ip/special_addresses.ts";
import { writeHeader } from "../../ip/write_header.ts";
import { Count, type Outcome, PROCEED } from "../counters.ts";
import { HAIRPIN } from "../mapper.ts";
import { type Context, SEGMENT } from "./context.ts";
import { needsDontFragment, translateError } from "./icmp_error.ts";
import { HEADER_GROWTH } from "./icmp_tables.ts";
import { takeIdentifications } from "./identification.ts";
import { translateUpperLayer } from "./upper_layer.ts";

/**
 * RFC 7915 section 5. A packet that is refused is left as it came, for the error that quotes it. On
 * HAIRPIN the IPv4 packet is left in the buffer unsent.
 */
export function translateToIpv4(context: Context, packet: Packet, isError: boolean): Outcome {
  const { header, config } = context;
  const mapped = context.mapper.toIpv4(header, isError ? context.quoted : undefined, packet);
  if (mapped !== PROCEED && mapped !== HAIRPIN) return mapped;
  // A prefix can embed addresses, such as 127.0.0.1, that no IPv4 host could have sent from or to.
  if (!isForwardableIpv4(header.destination.ipv4)) return Count.dropIllegalDestination;
  if (!isForwardableIpv4(header.source.ipv4)) {
    if (!isError) return Count.dropIllegalSource;
    header.source.mappedBy = "";
  }

  const mtu = mapped === HAIRPIN ? config.ipv6Mtu - HEADER_GROWTH : config.ipv4Mtu;
  if (isError) {
    translateError(context, packet);
  } else {
    const outcome = checkSize(context, packet, mtu);
    if (outcome !== PROCEED) return outcome;
    translateUpperLayer(packet, header);
  }

  header.hopLimit--;
  header.trafficClass = config.tos ?? header.trafficClass;
  // Section 5.1.1: a fragment keeps the low half of its identification, and never has DF.
  if (!header.hasFragmentFields) {
    header.identification = context.wasReassembled && context.mapper.keepsIdentifications
      ? context.datagramIdentification
      : takeIdentifications(context.shared.identifications, header, segmentCount(packet));
    header.dontFragment = !context.wasReassembled && needsDontFragment(wirePayloadLength(packet, header));
  }
  if (mapped === HAIRPIN) {
    packet.start = writeHeader(packet.view, 4, header);
    packet.end = header.end;
    return HAIRPIN;
  }
  context.send(packet, 4, header, mtu);
  return Count.packets6to4;
}

function checkSize(context: Context, packet: Packet, mtu: number): Outcome {
  const { header } = context;
  const payloadLength = wirePayloadLength(packet, header);
  const fits = IPV4_HEADER + payloadLength <= mtu;
  // Section 5.1.1: the sender of 1280 bytes or fewer cannot be asked for less, so we fragment.
  if (
    !fits && !context.wasReassembled && header.payloadStart - header.start + payloadLength > IPV6_MINIMUM_MTU
  ) {
    context.reportedMtu = Math.max(IPV6_MINIMUM_MTU, mtu + HEADER_GROWTH);
    return Count.dropTooBig;
  }
  const overflows = IPV4_HEADER + header.fragmentOffset + header.payloadLength > 0xffff;
  if (packet.segmentSize > 0) return fits && !overflows ? PROCEED : SEGMENT;
  return overflows ? Count.dropMalformed : PROCEED;
}
