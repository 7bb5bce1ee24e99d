import type { Header } from "../../ip/header.ts";
import { isIcmpError } from "../../ip/icmp.ts";
import { segmentCount, Segmenter, transportHeaderLength } from "../../ip/offload.ts";
import type { Packet, PacketSink } from "../../ip/packet.ts";
import { readHeader } from "../../ip/read_header.ts";
import { FRAGMENT_TIMEOUT, Reassembler } from "../../ip/reassembly.ts";
import type { TranslatorConfig } from "../config.ts";
import { Count, isDrop, type Outcome, PROCEED } from "../counters.ts";
import { HAIRPIN, type Outlet } from "../mapper.ts";
import type { SharedState } from "../shared_state.ts";
import { Context, SEGMENT } from "./context.ts";
import { readError } from "./icmp_error.ts";
import { translateNat44 } from "./ipv4_path.ts";
import { Responder } from "./responder.ts";
import { admit, checkTranslatable, hasHeaderAfterFragment } from "./screening.ts";
import { translateToIpv4 } from "./to_ipv4.ts";
import { translateToIpv6 } from "./to_ipv6.ts";
import { Tunnel } from "./tunnel.ts";

/** The RFC 7915 translator. It does no I/O, reads no clock, allocates nothing and throws for no packet. */
export class Translator {
  readonly #context: Context;
  readonly #responder: Responder;
  readonly #segmenter = new Segmenter();
  readonly #reassembler: Reassembler;
  readonly #tunnel: Tunnel | undefined;
  readonly #staysIpv4: boolean;
  readonly #outlet: Outlet;

  /** `counts` is from `XLAT_COUNTERS.allocate`. Everything the translator sends goes to `sink`. */
  constructor(config: TranslatorConfig, shared: SharedState, counts: Float64Array, sink: PacketSink) {
    this.#context = new Context(config, shared, counts, sink);
    this.#responder = new Responder(this.#context);
    this.#reassembler = new Reassembler(
      shared.reassembly,
      1000 * (config.fragmentTimeout ?? FRAGMENT_TIMEOUT.usual),
      (why) => {
        counts[why === "expired" ? Count.reassemblyTimeouts : Count.reassemblyEvictions]++;
      },
    );
    const { tunnel, staysIpv4 = false } = this.#context.mapper;
    this.#tunnel = tunnel &&
      new Tunnel(this.#context, tunnel, this.#responder, (packet) => this.#reassemble(packet));
    this.#staysIpv4 = staysIpv4;
    this.#outlet = {
      send: sink,
      refuse: (packet, outcome) => {
        counts[outcome]++;
        if (readHeader(packet.view, packet.start, packet.end, this.#context.header)) {
          this.#responder.reportDrop(packet, outcome);
        }
      },
    };
  }

  /** Whether it needs `tick`. Fragments for the translator itself do not: the next such fragment expires them. */
  get hasTimers(): boolean {
    const { mapper } = this.#context;
    return mapper.reassembles === true || mapper.tick !== undefined;
  }

  /** Whether it takes packets out of a tunnel, where no offload can have merged them. */
  get decapsulates(): boolean {
    return this.#tunnel !== undefined;
  }

  /** Lets the timers run up to `packet.time`, using its buffer for whatever they send. */
  tick(packet: Packet): void {
    this.#reassembler.expire(packet.time);
    this.#context.mapper.tick?.(packet, this.#outlet);
  }

  /** The addresses and ports of the last packet that had a valid header, for reports. */
  get lastHeader(): Header {
    return this.#context.header;
  }

  /** Translates, answers or drops a packet, overwriting its buffer, and counts what it did. */
  translate(packet: Packet): Outcome {
    const { header, counts } = this.#context;
    let outcome = admit(packet, header);
    this.#context.wasReassembled = false;
    this.#context.detour = undefined;
    if (outcome === PROCEED && header.hasFragmentFields) outcome = this.#reassemble(packet);
    if (outcome !== PROCEED) {
      counts[outcome]++;
      return outcome;
    }
    const segments = segmentCount(packet);
    const repeatedHeaders = segments === 1
      ? 0
      : header.payloadStart - header.start + transportHeaderLength(packet);
    const wireBytes = header.end - header.start + (segments - 1) * repeatedHeaders;
    if (segments > 1) counts[Count.packetsOffloaded] += segments;

    outcome = this.#responder.isRecipient(packet) ? this.#responder.receive(packet) : this.#forward(packet);
    if (outcome === SEGMENT) return this.#translateSegments(packet);
    counts[outcome] += segments;
    if (outcome === Count.packets4to6) counts[Count.bytes4to6] += wireBytes;
    else if (outcome === Count.packets6to4) counts[Count.bytes6to4] += wireBytes;
    else if (outcome === Count.packetsHairpinned) counts[Count.bytesHairpinned] += wireBytes;
    else if (outcome === Count.packets4to4) counts[Count.bytes4to4] += wireBytes;
    else if (isDrop(outcome)) this.#responder.reportDrop(packet, outcome);
    return outcome;
  }

  /** RFC 6146 section 3.4. On PROCEED, the packet in hand is the whole datagram. */
  #reassemble(packet: Packet): Outcome {
    const context = this.#context;
    const { header } = context;
    // RFC 8200 section 5: in every mode, a node reassembles what is addressed to it.
    if (!context.mapper.reassembles && !this.#responder.isRecipient(packet)) return PROCEED;
    // These are refused as they stand, since the datagram would lose the headers that condemn it.
    if (header.pendingRoute !== 0 || (hasHeaderAfterFragment(header) && !this.#tunnel)) return PROCEED;
    context.datagramIdentification = header.identification & 0xffff;
    if (header.isFragment) {
      const arrival = this.#reassembler.add(packet, header);
      if (arrival !== "complete") return arrival === "held" ? Count.fragmentsHeld : Count.dropBadFragment;
      context.counts[Count.datagramsReassembled]++;
      if (!readHeader(packet.view, packet.start, packet.end, header)) return Count.dropMalformed;
    }
    // Hosts that share an address may not choose its identifications, even by an atomic fragment.
    header.hasFragmentFields = false;
    context.wasReassembled = true;
    return PROCEED;
  }

  #forward(packet: Packet): Outcome {
    const context = this.#context;
    const { header } = context;
    if (this.#tunnel) return this.#tunnel.forward(packet);
    if (this.#staysIpv4) return translateNat44(context, packet);
    const isError = isIcmpError(packet.view, header);
    let outcome = checkTranslatable(packet.view, header);
    if (outcome === PROCEED && isError) outcome = readError(context, packet);
    if (outcome !== PROCEED) return outcome;
    if (header.version === 4) return translateToIpv6(context, packet, isError, false);
    outcome = translateToIpv4(context, packet, isError);
    return outcome === HAIRPIN ? this.#hairpin(packet, isError) : outcome;
  }

  /** RFC 7757 section 4.2.2: straight back to IPv6, as one hop. */
  #hairpin(packet: Packet, isError: boolean): Outcome {
    const context = this.#context;
    readHeader(packet.view, packet.start, packet.end, context.header);
    let outcome = isError ? readError(context, packet) : PROCEED;
    if (outcome === PROCEED) outcome = translateToIpv6(context, packet, isError, true);
    return outcome === Count.packets4to6 ? Count.packetsHairpinned : outcome;
  }

  #translateSegments(packet: Packet): Outcome {
    let outcome = SEGMENT;
    this.#context.counts[Count.packetsSegmented]++;
    this.#segmenter.begin(packet, this.#context.header);
    while (this.#segmenter.next(packet)) outcome = this.translate(packet);
    return outcome;
  }
}
