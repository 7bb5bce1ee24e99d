import { sumWord } from "./checksum.ts";

export const IPV4_HEADER = 20;
export const IPV6_HEADER = 40;
export const FRAGMENT_HEADER = 8;
export const IPV6_MINIMUM_MTU = 1280;
export const IPV4_MINIMUM_MTU = 68;
/** The ECN field of a TOS or traffic class, and two of its values (RFC 3168 section 5). */
export const [ECN_BITS, NOT_ECT, CONGESTED] = [3, 0, 3];

/** One end of a packet. Reading a header fills in its own family; a translator fills in the other. */
export class Endpoint {
  /** Signed, which keeps it a small integer to the JavaScript engine. */
  ipv4 = 0;
  readonly ipv6: Int32Array = new Int32Array(4);
  /** The transport port or the echo identifier, or -1 where the packet shows none. */
  port = -1;
  /** The port that a translator gives it instead, or -1. */
  mappedPort = -1;
  /** Which kind of rule gave the address in the other family. */
  mappedBy = "";
}

/** An IPv4 or IPv6 header with its options or extensions, in the terms the two share. It is reused. */
export class Header {
  version = 0;
  /** Offsets in the buffer: the header, the upper layer, and the end of what is there of the packet. */
  start = 0;
  payloadStart = 0;
  end = 0;
  /** As declared. A packet quoted in an ICMP error may hold less. */
  payloadLength = 0;
  /** The upper layer, after any extension headers. */
  protocol = 0;
  trafficClass = 0;
  hopLimit = 0;
  identification = 0;
  dontFragment = false;
  moreFragments = false;
  /** In bytes. */
  fragmentOffset = 0;
  /** An IPv4 fragment, or an IPv6 packet with a Fragment header, even one that is whole. */
  hasFragmentFields = false;
  /** From `start` to an unexpired source route, or to a Segments Left that is not zero; else 0. */
  pendingRoute = 0;
  readonly source: Endpoint = new Endpoint();
  readonly destination: Endpoint = new Endpoint();

  get isFragment(): boolean {
    return this.moreFragments || this.fragmentOffset !== 0;
  }

  /** The addresses' part of the pseudo-header sum in one family. */
  sumAddresses(version: number): number {
    if (version === 4) return sumWord(this.source.ipv4) + sumWord(this.destination.ipv4);
    const from = this.source.ipv6;
    const to = this.destination.ipv6;
    return sumWord(from[0]) + sumWord(from[1]) + sumWord(from[2]) + sumWord(from[3]) +
      sumWord(to[0]) + sumWord(to[1]) + sumWord(to[2]) + sumWord(to[3]);
  }
}

export function sameIpv6(one: Int32Array, other: Int32Array): boolean {
  return one[3] === other[3] && one[2] === other[2] && one[1] === other[1] && one[0] === other[0];
}

export function copyIpv6(from: Int32Array, to: Int32Array): void {
  for (let word = 0; word < 4; word++) to[word] = from[word];
}
