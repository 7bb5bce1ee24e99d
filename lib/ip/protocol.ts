/** IP protocol and IPv6 Next Header numbers. */
export const HOP_BY_HOP = 0;
export const ICMP = 1;
export const IGMP = 2;
export const IPV4_IN_IP = 4;
export const TCP = 6;
export const UDP = 17;
export const DCCP = 33;
export const ROUTING = 43;
export const FRAGMENT = 44;
export const AUTHENTICATION = 51;
export const ICMPV6 = 58;
export const DESTINATION_OPTIONS = 60;
export const SCTP = 132;
export const UDP_LITE = 136;

/** Without options. */
export const TCP_HEADER = 20;
export const UDP_HEADER = 8;

/** The headers that only IPv6 has and that say nothing about the payload. */
export function isIpv6Extension(protocol: number): boolean {
  return protocol === HOP_BY_HOP || protocol === ROUTING || protocol === FRAGMENT ||
    protocol === DESTINATION_OPTIONS;
}

export function hasPorts(protocol: number): boolean {
  return protocol === TCP || protocol === UDP || protocol === DCCP || protocol === SCTP ||
    protocol === UDP_LITE;
}

/** Where a transport keeps a checksum that covers the IP addresses, or -1 if it has none. */
export function checksumOffsetOf(protocol: number): number {
  if (protocol === TCP) return 16;
  return protocol === UDP || protocol === UDP_LITE || protocol === DCCP ? 6 : -1;
}
