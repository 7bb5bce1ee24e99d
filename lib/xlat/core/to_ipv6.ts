import { IPV4_HEADER } from "../../ip/header.ts";
import { wirePayloadLength } from "../../ip/offload.ts";
import type { Packet } from "../../ip/packet.ts";
import { rewritePorts } from "../../ip/rewrite.ts";
import { writtenLength } from "../../ip/write_header.ts";
import { Count, type Outcome, PROCEED } from "../counters.ts";
import { type Context, SEGMENT } from "./context.ts";
import { translateError } from "./icmp_error.ts";
import { HEADER_GROWTH } from "./icmp_tables.ts";
import {
  computeUdpChecksumForIpv6,
  lacksUdpChecksum,
  translateUpperLayer,
  udpLength,
} from "./upper_layer.ts";

/** RFC 7915 section 4. A packet that is refused is left as it came, for the error that quotes it. */
export function translateToIpv6(
  context: Context,
  packet: Packet,
  isError: boolean,
  hairpinned: boolean,
): Outcome {
  const { header, config } = context;
  const mapped = context.mapper.toIpv6(header, isError ? context.quoted : undefined, hairpinned, packet);
  if (mapped !== PROCEED) return mapped;

  // Section 4.1: with DF the sender finds the path MTU. Without it, we must fit whatever path there may be.
  const mtu = header.dontFragment ? config.ipv6Mtu : Math.min(config.ipv6Mtu, config.lowestIpv6Mtu);
  if (isError) {
    translateError(context, packet);
  } else {
    const payloadLength = wirePayloadLength(packet, header);
    const totalLength = header.payloadStart - header.start + payloadLength;
    if (header.dontFragment && totalLength + HEADER_GROWTH > mtu) {
      context.reportedMtu = mtu - HEADER_GROWTH;
      return Count.dropTooBig;
    }
    if (packet.segmentSize > 0 && writtenLength(6, header) + payloadLength > mtu) return SEGMENT;
    if (IPV4_HEADER + header.fragmentOffset + payloadLength > 0xffff) return Count.dropMalformed;
    if (lacksUdpChecksum(packet, header)) {
      const outcome = supplyUdpChecksum(context, packet);
      if (outcome !== PROCEED) return outcome;
    } else {
      translateUpperLayer(packet, header);
    }
  }

  if (!hairpinned) header.hopLimit--;
  header.trafficClass = config.tos ?? header.trafficClass;
  context.send(packet, 6, header, mtu);
  return Count.packets4to6;
}

/** Section 4.5: IPv4 lets UDP go without a checksum, and IPv6 does not. */
function supplyUdpChecksum({ header, config, counts }: Context, packet: Packet): Outcome {
  if (config.udpZeroChecksum === "drop") return Count.dropUdpZeroChecksum;
  const computes = config.udpZeroChecksum === "compute";
  if (computes && header.isFragment) return Count.dropUdpZeroChecksumFragment;
  if (computes && udpLength(packet.view, header) < 0) return Count.dropMalformed;
  rewritePorts(packet, header);
  if (computes) {
    computeUdpChecksumForIpv6(packet.view, header);
    counts[Count.udpChecksumsComputed]++;
  }
  return PROCEED;
}
