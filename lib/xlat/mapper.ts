import type { Endpoint, Header } from "../ip/header.ts";
import type { Packet } from "../ip/packet.ts";
import type { Outcome } from "./counters.ts";

/** What a mapper sees of a packet. */
export interface Flow {
  readonly protocol: number;
  readonly payloadStart: number;
  readonly payloadLength: number;
  readonly source: Endpoint;
  readonly destination: Endpoint;
}

export const TICK_MS = 100;

/** `toIpv4` has mapped the flow, and its destination lies back on the IPv6 side. */
export const HAIRPIN: Outcome = -2;

/** What a mapper may do when a timer runs out, with an IP packet that it has put in the buffer. */
export interface Outlet {
  send(packet: Packet): void;
  /** Counts it as dropped, and tells its sender if that outcome calls for it. */
  refuse(packet: Packet, outcome: Outcome): void;
}

/** This end of an IPv4-in-IPv6 tunnel. Each header has the inner IPv4 fields and the outer IPv6 addresses. */
export interface TunnelEnd {
  readonly address: Int32Array;
  /** To send in every packet (RFC 2473 section 5.1). */
  readonly encapsulationLimit: number | undefined;
  /** The source of the translator's own ICMP into the tunnel, if that is not its own address. */
  readonly replySource?: number;
  /** Whether the peer may send this packet. Nothing is answered before that is known. */
  verify(flow: Header, quoted: Header | undefined): Outcome;
  /** For a fragment: 16 bits that tell the peer from others with its IPv4 address, or -1 if it lacks that address. */
  identify(flow: Header): number;
  /** Whether a packet quoted in an ICMPv6 error is one that this end could have sent. */
  hasSent(quoted: Header): boolean;
}

/**
 * The address mapping of one mode (RFC 7915 section 6). Each method fills in the other family's addresses,
 * and a `mappedPort` where the port changes, and returns PROCEED or the reason to drop the packet. It allocates nothing.
 *
 * For an ICMP error, `quoted` is the packet inside it. An error's own source may have no mapping: the
 * mapper then leaves its `mappedBy` empty and proceeds, and the core gives it an address (RFC 6791).
 */
export interface Mapper {
  /** It needs ports, so fragments are reassembled first. */
  readonly reassembles?: boolean;
  /** Flows use the translator's own addresses too, so only a ping is for the translator itself. */
  readonly sharesOwnAddresses?: boolean;
  /** A reassembled datagram leaves with the identification it came with. */
  readonly keepsIdentifications?: boolean;
  /** IPv4 is wrapped instead of translated. `toIpv6` gives the outer destination; both may change IPv4 addresses. */
  readonly tunnel?: TunnelEnd;
  /** There is no IPv6 side: every packet goes to `toIpv4`, which changes its IPv4 addresses. */
  readonly staysIpv4?: boolean;
  /** With `sharesOwnAddresses`: whether this ping is a flow too. */
  carriesPing?(flow: Flow): boolean;
  /** `hairpinned` says that the flow has just come from `toIpv4`. */
  toIpv6(flow: Flow, quoted: Flow | undefined, hairpinned: boolean, packet: Packet): Outcome;
  toIpv4(flow: Flow, quoted: Flow | undefined, packet: Packet): Outcome;
  /** Called about every `TICK_MS`, with a free buffer whose `time` is the present. */
  tick?(packet: Packet, outlet: Outlet): void;
}
