import { formatIpv4, type Ipv4, type Ipv6 } from "../../ip/address.ts";
import { formatPrefix, type Ipv6Prefix } from "../../ip/prefix.ts";
import type { PortSet } from "../../map/port_set.ts";

/** An IPv4 address with one port set. A PSID length of 0 is the whole address. */
export interface Share extends PortSet {
  readonly family: 4;
  readonly address: Ipv4;
}

/** What a lease gives. */
export type Holding = Ipv6Prefix | Share;

export const WHOLE_ADDRESS: PortSet = { offset: 0, psidLength: 0, psid: 0 };

export interface Lease<Held extends Holding = Holding> {
  /** In hexadecimal: the DUID, a slash and the IAID for a prefix; the client identifier for IPv4. */
  readonly client: string;
  readonly holding: Held;
  /** An ended lease is kept so that its client can have the same again. An offer is never stored. */
  readonly state: "offered" | "bound" | "ended";
  /** In milliseconds on the server's clock. */
  readonly expires: number;
  /** Where it was first asked for. */
  readonly site: string;
  /** For IPv4, the CE's end of the softwire (RFC 8539). For a prefix, the client if no relay is between. */
  readonly peer?: Ipv6;
  /** The interface that the `peer` of a prefix is on. */
  readonly link?: string;
  /** When the `peer` of an IPv4 lease last changed. It is not stored. */
  readonly moved?: number;
}

export interface LeaseChanges {
  /** In the order of their last change. */
  readonly changed: readonly Lease[];
  /** Ended leases that are no longer remembered. */
  readonly forgotten: readonly Lease[];
}

/** Tells holdings apart, and names one in a message. */
export function formatHolding(holding: Holding): string {
  if (holding.family === 6) return formatPrefix(holding);
  const { address, offset, psidLength, psid } = holding;
  return formatIpv4(address) +
    (psidLength > 0 ? `,psid=${psid},psid-length=${psidLength},offset=${offset}` : "");
}

export function isSame(one: Holding, other: Holding): boolean {
  return one === other || formatHolding(one) === formatHolding(other);
}
