// A customer router's IPv4 side, whatever carries it onward: its address or prefix, its ports, and its NAPT.
import type { Ipv4 } from "../../ip/address.ts";
import { Header } from "../../ip/header.ts";
import { isEchoRequest } from "../../ip/icmp.ts";
import { clampMss } from "../../ip/mss.ts";
import type { Packet } from "../../ip/packet.ts";
import { type Ipv4Prefix, wordMask } from "../../ip/prefix.ts";
import { ICMP } from "../../ip/protocol.ts";
import { type PortRange } from "../../map/port_set.ts";
import { takePlace } from "../core/identification.ts";
import { Count, type Outcome, PROCEED } from "../counters.ts";
import type { Flow, Outlet } from "../mapper.ts";
import { writeMappedIpv4 } from "../napt/layout.ts";
import { PortList } from "../napt/pool.ts";
import { type Napt, NaptTable } from "../napt/table.ts";
import type { SharedState } from "../shared_state.ts";
import { recipientPort } from "./subscribers.ts";

export interface ShareRules {
  readonly prefix: Ipv4Prefix;
  /** Undefined where the address is not shared. */
  readonly ranges: readonly PortRange[] | undefined;
  readonly napt: Napt | undefined;
  /** With NAPT: the inside address of the router itself, which answers pings to the outside one. */
  readonly routerAddress: Ipv4;
  /** What TCP's maximum segment size is lowered to. */
  readonly mss: number | undefined;
}

export class Share {
  /** The address, or the first of the prefix. Signed, as all are here. */
  readonly address: number;
  readonly #mask: number;
  readonly #router: number;
  readonly #ports: PortList | undefined;
  readonly #table: NaptTable | undefined;
  readonly #forwardedPings: ReadonlySet<number>;
  readonly #mss: number | undefined;
  readonly #identifications: Int32Array;
  readonly #counts: Float64Array;
  readonly #inside = new Int32Array(4);
  readonly #outsideFlow = new Header();

  constructor(
    { prefix, ranges, napt, routerAddress, mss }: ShareRules,
    shared: SharedState,
    counts: Float64Array,
  ) {
    this.address = this.#outsideFlow.source.ipv4 = prefix.address | 0;
    this.#mask = wordMask(prefix.length);
    this.#router = routerAddress | 0;
    this.#ports = ranges && new PortList(ranges);
    this.#table = napt && new NaptTable(napt, shared, counts);
    this.#forwardedPings = new Set(
      napt?.policy.statics.filter(({ protocol }) => protocol === ICMP).map(({ outside }) => outside.port),
    );
    this.#mss = mss;
    this.#identifications = shared.identifications;
    this.#counts = counts;
  }

  holds(ipv4: number): boolean {
    return (ipv4 & this.#mask) === this.address;
  }

  /** The address by which the outside knows a sender that `outbound` has passed. */
  outsideOf(ipv4: number): number {
    return this.holds(ipv4) ? ipv4 : this.address;
  }

  /** Gives an IPv4 packet from the LAN its outside port and identification. Its addresses stay as they are. */
  outbound(flow: Header, quoted: Flow | undefined, packet: Packet): Outcome {
    const outcome = this.#bindSource(flow, quoted, packet);
    if (outcome !== PROCEED) return outcome;
    flow.source.mappedBy = this.#table ? "binding" : "rule";
    if (this.#ports && !flow.dontFragment) flow.identification = this.#drawIdentification(flow, this.#ports);
    this.#clamp(flow, packet);
    return PROCEED;
  }

  /** The same for a packet that stays IPv4, which gets its outside addresses too. */
  rewriteOutbound(flow: Header, quoted: Flow | undefined, packet: Packet): Outcome {
    const outcome = this.outbound(flow, quoted, packet);
    if (outcome !== PROCEED) return outcome;
    flow.source.ipv4 = this.outsideOf(flow.source.ipv4);
    if (quoted !== undefined) quoted.destination.ipv4 = this.outsideOf(quoted.destination.ipv4);
    return PROCEED;
  }

  /** Gives a packet for the outside address its inside address and port. */
  inbound(flow: Header, quoted: Flow | undefined, packet: Packet): Outcome {
    const { destination } = flow;
    if (quoted !== undefined && quoted.source.ipv4 !== destination.ipv4) return Count.dropUnmappedQuote;
    const port = recipientPort(flow, quoted);
    // RFC 7599 section 8.2.
    if (port >= 0 && this.#ports?.has(port) === false) return Count.dropForeignDestination;
    const table = this.#table;
    destination.mappedBy = table ? "binding" : "rule";
    if (table === undefined) {
      this.#clamp(flow, packet);
    } else if (isEchoRequest(packet.view, flow) && !this.#forwardedPings.has(port)) {
      destination.ipv4 = this.#router;
    } else {
      const outcome = quoted === undefined ? table.inbound(flow, packet) : table.inboundError(quoted);
      if (outcome !== PROCEED) return outcome;
      destination.ipv4 = table.insideAddress[3];
      if (quoted !== undefined) quoted.source.ipv4 = destination.ipv4;
      this.#clamp(flow, packet);
    }
    return PROCEED;
  }

  tick(packet: Packet, outlet: Outlet): void {
    this.#table?.tick(packet, outlet);
  }

  #bindSource(flow: Header, quoted: Flow | undefined, packet: Packet): Outcome {
    const table = this.#table;
    const inside = (quoted === undefined ? flow.source : quoted.destination).ipv4;
    if (quoted !== undefined && quoted.source.ipv4 !== flow.destination.ipv4) return Count.dropUnmappedQuote;
    if (table === undefined) return this.holds(inside) ? PROCEED : Count.dropUnmappedSource;
    writeMappedIpv4(inside, this.#inside);
    if (quoted !== undefined) return table.outboundError(quoted, this.#inside);
    // The router's answer to a ping keeps the identifier, and needs no session.
    const isAnswer = inside === this.#router && flow.protocol === ICMP && flow.source.port >= 0 &&
      !isEchoRequest(packet.view, flow) && !this.#forwardedPings.has(flow.source.port);
    return isAnswer ? PROCEED : table.outbound(flow, this.#inside, packet);
  }

  /** RFC 7597 section 8.3.3: then no neighbour on this address sends fragments with the same one. */
  #drawIdentification({ destination, protocol }: Header, { ports }: PortList): number {
    const flow = this.#outsideFlow;
    flow.destination.ipv4 = destination.ipv4;
    flow.protocol = protocol;
    return ports[takePlace(this.#identifications, flow, ports.length)];
  }

  #clamp(flow: Header, packet: Packet): void {
    if (this.#mss !== undefined && clampMss(packet, flow, this.#mss)) this.#counts[Count.mssClamped]++;
  }
}
