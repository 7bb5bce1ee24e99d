import { sendFragments } from "../../ip/fragment.ts";
import { Header } from "../../ip/header.ts";
import type { Packet, PacketSink } from "../../ip/packet.ts";
import { writeHeader, writtenLength } from "../../ip/write_header.ts";
import { createMapper, type TranslatorConfig } from "../config.ts";
import { Count, type Outcome } from "../counters.ts";
import type { Mapper } from "../mapper.ts";
import type { SharedState } from "../shared_state.ts";
import { IcmpSources } from "./icmp_source.ts";

/** Not an outcome yet: the packet's segments must be translated one by one. */
export const SEGMENT: Outcome = -3;

/** Another way out than the device. */
export interface Detour {
  readonly sink: PacketSink;
  readonly mtu: number;
}

/** What the steps of a translation work with. */
export class Context {
  readonly config: TranslatorConfig;
  readonly shared: SharedState;
  readonly counts: Float64Array;
  readonly mapper: Mapper;
  readonly icmpSources: IcmpSources;
  /** The header of the packet in hand, and of the packet it quotes if it is an ICMP error. */
  readonly header: Header = new Header();
  readonly quoted: Header = new Header();
  /** With `dropTooBig`: the MTU to tell the sender. */
  reportedMtu = 0;
  /** The packet in hand came as fragments, so it may leave as fragments whatever its size. */
  wasReassembled = false;
  /** With `wasReassembled`: the identification of those fragments. */
  datagramIdentification = 0;
  /** Where the translator's own answer to the packet in hand must go. */
  detour: Detour | undefined;
  readonly sink: PacketSink;

  constructor(config: TranslatorConfig, shared: SharedState, counts: Float64Array, sink: PacketSink) {
    this.config = config;
    this.shared = shared;
    this.counts = counts;
    this.mapper = createMapper(config.rules, shared, counts);
    this.icmpSources = new IcmpSources(config);
    this.sink = sink;
  }

  /** Sends the payload under `header` in the family `version`, as fragments if it exceeds `mtu`. */
  send(packet: Packet, version: number, header: Header, mtu: number): void {
    const sink = this.detour?.sink ?? this.sink;
    if (this.detour) mtu = Math.min(mtu, this.detour.mtu);
    packet.end = header.end;
    if (packet.segmentSize === 0 && writtenLength(version, header) + header.payloadLength > mtu) {
      this.counts[Count.fragmentsCreated] += sendFragments(packet, version, header, mtu, sink);
    } else {
      packet.start = writeHeader(packet.view, version, header);
      sink(packet);
    }
  }
}
