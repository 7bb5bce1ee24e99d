import type { Endpoint } from "../ip/header.ts";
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
  /** `hairpinned` says that the flow has just come from `toIpv4`. */
  toIpv6(flow: Flow, quoted: Flow | undefined, hairpinned: boolean, packet: Packet): Outcome;
  toIpv4(flow: Flow, quoted: Flow | undefined, packet: Packet): Outcome;
  /** Called about every `TICK_MS`, with a free buffer whose `time` is the present. */
  tick?(packet: Packet, outlet: Outlet): void;
}
