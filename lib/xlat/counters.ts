import { CounterSet } from "../service/counters.ts";

/** Packets are counted as on the wire: an offloaded packet counts once per segment. */
export const XLAT_COUNTERS = new CounterSet({
  packets4to6: "packets translated from IPv4 to IPv6",
  bytes4to6: "bytes of those packets, as received",
  packets6to4: "packets translated from IPv6 to IPv4",
  bytes6to4: "bytes of those packets, as received",
  packetsHairpinned: "IPv6 packets for an explicitly mapped host, translated there and back",
  bytesHairpinned: "bytes of those packets, as received",
  echoReplies: "pings to the translator, answered",

  packetsOffloaded: "packets that arrived merged into larger ones",
  packetsSegmented: "merged packets cut apart, because their segments needed fragmenting",
  datagramsMerged: "UDP datagrams handed to the kernel together, to catch up with a backlog",
  fragmentsCreated: "fragments made to fit an MTU",
  udpChecksumsComputed: "UDP checksums computed, because the IPv4 sender left them zero",
  icmpSourcesReplaced: "ICMP errors from an untranslatable router, sent on from the ICMP source",
  icmpErrorsSent: "ICMP errors sent by the translator",
  icmpErrorsSuppressed: "ICMP errors held back by the rate limit",

  dropMalformed: "a header is invalid, or contradicts the packet's length",
  dropTruncated: "the packet is shorter than its headers say",
  dropBadChecksum: "the IPv4 header checksum or an ICMP checksum is wrong",
  dropIllegalSource: "the source is unspecified, loopback, link-local, multicast or broadcast",
  dropIllegalDestination: "the destination is unspecified, loopback, link-local, multicast or broadcast",
  dropHopLimit: "the TTL or hop limit ran out",
  dropSourceRoute: "the packet has a source route or Routing header still to follow",
  dropUnmappedSource: "no rule translates the source address",
  dropUnmappedDestination: "no rule translates the destination address",
  dropUnmappedQuote: "no rule translates the packet quoted in an ICMP error",
  dropNonGlobalAddress: "the well-known prefix may not carry a non-global IPv4 address",
  dropTooBig: "the packet exceeds the next hop's MTU and may not be fragmented",
  dropHeaderAfterFragment: "an extension header follows the Fragment header",
  dropForeignProtocol: "the protocol has no meaning in the other family",
  dropUdpZeroChecksum: "the UDP checksum is zero, and zero checksums are set to be dropped",
  dropUdpZeroChecksumFragment: "the UDP checksum is zero, and cannot be computed from a fragment",
  dropIcmpFragment: "fragmented ICMP cannot be translated without reassembly",
  dropIcmpUntranslatable: "the ICMP type, code or pointer has no counterpart in the other family",
  dropIcmpBadQuote: "the packet quoted in an ICMP error is cut short or malformed",
  dropIcmpNested: "an ICMP error quotes another ICMP error",
  dropForTranslator: "the packet is for the translator itself, and is no ping",
  dropNotIp: "the captured frame holds no IP packet",
  dropQueueFull: "packets came faster than the workers took them",
  dropWriteFailed: "the kernel refused a translated packet",

  workerRestarts: "packet workers that died and were started again",
  reportsSuppressed: "log or explanation lines held back, because they came too fast",
});

/** Each counter's index. What became of a packet, its `Outcome`, is the index that counts it. */
export const Count = XLAT_COUNTERS.index;

export type Outcome = number;

/** Not an outcome yet: nothing so far stands in the packet's way. */
export const PROCEED: Outcome = -1;

export function isDrop(outcome: Outcome): boolean {
  return outcome >= Count.dropMalformed && outcome <= Count.dropWriteFailed;
}
