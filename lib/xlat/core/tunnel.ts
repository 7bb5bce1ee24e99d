// IPv4 in IPv6 (RFC 2473). One `Header` describes both layers: its IPv6 addresses are the outer ones.
import {
  CONGESTED,
  copyIpv6,
  ECN_BITS,
  Header,
  IPV4_HEADER,
  IPV6_HEADER,
  NOT_ECT,
  sameIpv6,
} from "../../ip/header.ts";
import { isIcmpError } from "../../ip/icmp.ts";
import { completeChecksum, Segmenter } from "../../ip/offload.ts";
import type { Packet } from "../../ip/packet.ts";
import { DESTINATION_OPTIONS, IPV4_IN_IP } from "../../ip/protocol.ts";
import { findUnknownOption } from "../../ip/read_header.ts";
import { writeHeader, writeIpv4Checksum } from "../../ip/write_header.ts";
import { Count, type Outcome, PROCEED } from "../counters.ts";
import { HAIRPIN, type TunnelEnd } from "../mapper.ts";
import type { Context, Detour } from "./context.ts";
import {
  checkForwardable,
  deliverIpv4,
  quoteOf,
  readUpperLayer,
  rewriteIpv4,
  sendIpv4,
} from "./ipv4_path.ts";
import type { Responder } from "./responder.ts";
import { admit } from "./screening.ts";
import { retellTunnelError } from "./tunnel_error.ts";

export const TUNNEL_HOP_LIMIT = 64;
/** Section 5.1: a Destination Options header with the limit, and one byte of PadN. */
export const LIMIT_HEADER = 8;
export const [LIMIT_OPTION, PADDING] = [0x0401, 0x010100];

/** How many bytes a tunnel adds to a packet. */
export function tunnelOverhead(encapsulationLimit: number | undefined): number {
  return IPV6_HEADER + (encapsulationLimit === undefined ? 0 : LIMIT_HEADER);
}

export class Tunnel {
  readonly #context: Context;
  readonly #end: TunnelEnd;
  readonly #responder: Responder;
  readonly #reassemble: (packet: Packet) => Outcome;
  readonly #segmenter = new Segmenter();
  readonly #outer = new Header();
  /** Where the packet in hand came from. */
  readonly #peer = new Int32Array(4);
  /** The largest inner packet with DF, and without. */
  readonly #mtu: number;
  readonly #fragmentMtu: number;
  readonly #back: Detour;

  /** `reassemble` takes the fragment in hand, and on PROCEED has put the whole datagram there. */
  constructor(
    context: Context,
    end: TunnelEnd,
    responder: Responder,
    reassemble: (packet: Packet) => Outcome,
  ) {
    const { ipv6Mtu, lowestIpv6Mtu } = context.config;
    const overhead = tunnelOverhead(end.encapsulationLimit);
    this.#context = context;
    this.#end = end;
    this.#responder = responder;
    this.#reassemble = reassemble;
    this.#mtu = ipv6Mtu - overhead;
    this.#fragmentMtu = Math.min(ipv6Mtu, lowestIpv6Mtu) - overhead;
    this.#back = { mtu: this.#fragmentMtu, sink: this.#sendBack };
    this.#outer.hopLimit = TUNNEL_HOP_LIMIT;
    this.#outer.protocol = end.encapsulationLimit === undefined ? IPV4_IN_IP : DESTINATION_OPTIONS;
    this.#outer.source.ipv6.set(end.address);
  }

  forward(packet: Packet): Outcome {
    const context = this.#context;
    const { header } = context;
    if (header.version === 4) {
      const outcome = readUpperLayer(context, packet);
      return outcome === PROCEED ? this.#enter(packet, false) : outcome;
    }
    if (!sameIpv6(header.destination.ipv6, this.#end.address)) return Count.dropUnmappedDestination;
    if (header.pendingRoute !== 0) return Count.dropSourceRoute;
    if (header.isFragment) return Count.dropBadFragment;
    if (findUnknownOption(packet.bytes, header) !== 0) return Count.dropUnknownOption;
    const outcome = isIcmpError(packet.view, header)
      ? retellTunnelError(context, packet, this.#end)
      : this.#unwrap(packet);
    return outcome === PROCEED ? this.#leave(packet) : outcome;
  }

  #enter(packet: Packet, hairpinned: boolean): Outcome {
    const context = this.#context;
    const { header } = context;
    const quoted = quoteOf(context, packet);
    let outcome = checkForwardable(context, packet, this.#mtu);
    if (outcome === PROCEED) outcome = context.mapper.toIpv6(header, quoted, hairpinned, packet);
    if (outcome !== PROCEED) return outcome;
    rewriteIpv4(context, packet, quoted);
    copyIpv6(header.destination.ipv6, this.#outer.destination.ipv6);
    if (packet.segmentSize === 0) {
      // Inner fragments, since relays that share an address cannot share identifications (RFC 7597 section 8.3.1).
      sendIpv4(context, packet, this.#fragmentMtu, this.#wrap);
    } else {
      // The device takes no offloaded packet inside another.
      context.counts[Count.packetsSegmented]++;
      this.#segmenter.begin(packet, header);
      while (this.#segmenter.next(packet)) this.#wrap(packet);
    }
    return hairpinned ? Count.packetsHairpinned : Count.packets4to6;
  }

  /** On PROCEED, the packet in hand is a whole inner datagram from a peer that may send it. */
  #unwrap(packet: Packet): Outcome {
    const context = this.#context;
    const { header } = context;
    if (header.protocol !== IPV4_IN_IP) return Count.dropForTranslator;
    if (header.payloadLength === 0 || packet.bytes[header.payloadStart] >> 4 !== 4) {
      return Count.dropMalformed;
    }
    const isCongested = (header.trafficClass & ECN_BITS) === CONGESTED;
    packet.start = header.payloadStart;
    let outcome = admit(packet, header);
    if (outcome === PROCEED && header.isFragment) {
      const sender = this.#end.identify(header);
      if (sender < 0) return Count.dropSpoofedSource;
      // Those who share an address must not be able to spoil each other's datagrams.
      header.identification |= sender << 16;
      outcome = this.#reassemble(packet);
    }
    if (outcome === PROCEED) outcome = readUpperLayer(context, packet);
    if (outcome === PROCEED) outcome = this.#end.verify(header, quoteOf(context, packet));
    if (outcome !== PROCEED) return outcome;
    if (isCongested) {
      // RFC 6040 section 4.2.
      if ((header.trafficClass & ECN_BITS) === NOT_ECT) return Count.dropCongested;
      header.trafficClass |= CONGESTED;
    }
    copyIpv6(header.source.ipv6, this.#peer);
    context.detour = this.#back;
    return PROCEED;
  }

  #leave(packet: Packet): Outcome {
    if (this.#responder.isRecipient(packet)) return this.#responder.receive(packet);
    const outcome = deliverIpv4(this.#context, packet, Count.packets6to4);
    return outcome === HAIRPIN ? this.#enter(packet, true) : outcome;
  }

  /** The translator's own ICMP about an inner packet returns by the way that packet came. */
  readonly #sendBack = (packet: Packet): void => {
    const { replySource } = this.#end;
    if (replySource !== undefined) {
      packet.view.setInt32(packet.start + 12, replySource);
      writeIpv4Checksum(packet.view, packet.start, packet.start + IPV4_HEADER);
    }
    copyIpv6(this.#peer, this.#outer.destination.ipv6);
    this.#wrap(packet);
  };

  readonly #wrap = (packet: Packet): void => {
    const { view } = packet;
    const outer = this.#outer;
    const limit = this.#end.encapsulationLimit;
    // Not every network card can find a checksum that lies inside a tunnel.
    completeChecksum(packet);
    outer.trafficClass = this.#context.config.tos ?? view.getUint8(packet.start + 1);
    outer.payloadStart = packet.start;
    if (limit !== undefined) {
      outer.payloadStart -= LIMIT_HEADER;
      view.setInt32(outer.payloadStart, IPV4_IN_IP << 24 | LIMIT_OPTION);
      view.setInt32(outer.payloadStart + 4, limit << 24 | PADDING);
    }
    outer.payloadLength = packet.end - outer.payloadStart;
    packet.start = writeHeader(view, 6, outer);
    this.#context.sink(packet);
  };
}
