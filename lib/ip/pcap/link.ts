// Finding the IP packet in a captured frame (tcpdump's list of link-layer header types).

export const LINKTYPE_RAW = 101;

const ETHERTYPE_IPV4 = 0x0800;
const ETHERTYPE_IPV6 = 0x86dd;
const VLAN_TAGS: readonly number[] = [0x8100, 0x88a8, 0x9100];

/** By link type: the length of its header, and where in that the EtherType is, if it has one. */
const LINKS: Readonly<Record<number, readonly [headerLength: number, etherTypeAt?: number]>> = {
  0: [4], // BSD loopback
  1: [14, 12], // Ethernet
  12: [0], // raw, as most systems once numbered it
  14: [0], // raw on OpenBSD
  [LINKTYPE_RAW]: [0],
  108: [4], // OpenBSD loopback
  113: [16, 14], // Linux cooked
  228: [0], // raw IPv4
  229: [0], // raw IPv6
  276: [20, 0], // Linux cooked, version 2
};

export function isKnownLink(linkType: number): boolean {
  return linkType in LINKS;
}

/** The frame's IP packet, with any link padding after it, or undefined if it holds something else. */
export function ipPacketOf(linkType: number, frame: Uint8Array): Uint8Array | undefined {
  if (!isKnownLink(linkType)) return undefined;
  let [start, etherTypeAt] = LINKS[linkType];
  while (etherTypeAt !== undefined) {
    if (start > frame.length) return undefined;
    const etherType = (frame[etherTypeAt] << 8) | frame[etherTypeAt + 1];
    if (etherType === ETHERTYPE_IPV4 || etherType === ETHERTYPE_IPV6) break;
    if (!VLAN_TAGS.includes(etherType)) return undefined;
    [start, etherTypeAt] = [start + 4, start + 2];
  }
  return frame.subarray(start);
}
