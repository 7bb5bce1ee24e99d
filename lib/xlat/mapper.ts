import type { Endpoint } from "../ip/header.ts";
import type { Outcome } from "./counters.ts";

/** What a mapper sees of a packet. */
export interface Flow {
  readonly protocol: number;
  readonly source: Endpoint;
  readonly destination: Endpoint;
}

/** `toIpv4` has mapped the flow, and its destination lies back on the IPv6 side. */
export const HAIRPIN: Outcome = -2;

/**
 * The address mapping of one mode (RFC 7915 section 6). Each method fills in the other family's addresses,
 * and returns PROCEED or the reason to drop the packet. It allocates nothing.
 *
 * For an ICMP error, `quoted` is the packet inside it. An error's own source may have no mapping: the
 * mapper then leaves its `mappedBy` empty and proceeds, and the core gives it an address (RFC 6791).
 */
export interface Mapper {
  /** `hairpinned` says that the flow has just come from `toIpv4`. */
  toIpv6(flow: Flow, quoted: Flow | undefined, hairpinned: boolean): Outcome;
  toIpv4(flow: Flow, quoted: Flow | undefined): Outcome;
}
