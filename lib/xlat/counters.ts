import { CounterSet } from "../service/counters.ts";

/** Packets are counted as on the wire: an offloaded packet counts once per segment. */
export const XLAT_COUNTERS = new CounterSet({
  packets4to6: "packets translated from IPv4 to IPv6",
  bytes4to6: "bytes of those packets, as received",
  packets6to4: "packets translated from IPv6 to IPv4",
  bytes6to4: "bytes of those packets, as received",
  packets4to4: "IPv4 packets given another IPv4 address",
  bytes4to4: "bytes of those packets, as received",
  packetsHairpinned: "IPv6 packets for another host behind the translator, translated there and back",
  bytesHairpinned: "bytes of those packets, as received",
  echoReplies: "pings to the translator, answered",
  fragmentsHeld: "fragments kept until the rest of their datagram came",
  synsHeld: "unsolicited TCP SYNs kept for 6 seconds, in case of a simultaneous open",

  packetsInKernel: "translated packets that never left the kernel",
  packetsOffloaded: "packets that arrived merged into larger ones",
  packetsSegmented: "merged packets cut apart, because their segments needed fragmenting or a tunnel",
  datagramsMerged: "UDP datagrams handed to the kernel together, to catch up with a backlog",
  segmentsMerged: "TCP segments from a tunnel, handed to the kernel together",
  fragmentsCreated: "fragments made to fit an MTU",
  udpChecksumsComputed: "UDP checksums computed, because the IPv4 sender left them zero",
  icmpSourcesReplaced: "ICMP errors from an untranslatable router, sent on from the ICMP source",
  tunnelErrorsRelayed: "ICMPv6 errors from inside a tunnel, retold in ICMPv4",
  mssClamped: "TCP SYNs whose maximum segment size was lowered to fit the MTU",
  icmpErrorsSent: "ICMP errors sent by the translator",
  icmpErrorsSuppressed: "ICMP errors held back by the rate limit",
  datagramsReassembled: "datagrams put together from their fragments",
  reassemblyTimeouts: "datagrams given up, because a fragment did not come in time",
  reassemblyEvictions: "datagrams given up, to make room for newer fragments",
  sessionsCreated: "sessions opened in the port-translation table",
  sessionsExpired: "sessions that timed out",
  sessionsSharingPort: "sessions given a port already in use toward another destination",
  sessionsToKernel: "times that a busy session was handed to the kernel",
  sessionsKernelFull: "times that a busy session stayed in userspace, because the kernel's table was full",
  tcpProbesSent: "probes sent to learn whether an idle TCP connection is alive",

  dropMalformed: "a header is invalid, or contradicts the packet's length",
  dropTruncated: "the packet is shorter than its headers say",
  dropBadChecksum: "the IPv4 header checksum or an ICMP checksum is wrong",
  dropIllegalSource: "the source is unspecified, loopback, link-local, multicast or broadcast",
  dropIllegalDestination: "the destination is unspecified, loopback, link-local, multicast or broadcast",
  dropHopLimit: "the TTL or hop limit ran out",
  dropSourceRoute: "the packet has a source route or Routing header still to follow",
  dropUnknownOption: "the packet is for the translator, with an IPv6 option that it may not skip",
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
  dropBadFragment: "the fragment overlaps or contradicts another, or has an impossible length",
  dropSourceNotAllowed: "the source is not one that the translator serves",
  dropFromUplink: "the IPv6 packet came from the uplink side",
  dropUnsupportedProtocol: "only TCP, UDP and ping can share an address",
  dropSpoofedSource: "the sender does not have this source address and port",
  dropForeignDestination: "the destination address or port is not among this router's",
  dropCongested: "the tunnel met congestion, and the inner packet cannot carry the mark",
  dropNoBinding: "no host has this address and port",
  dropFiltered: "the host has not sent to this source, and the filtering asks that it has",
  dropNoSession: "the packet belongs to no session, and cannot open one",
  dropSynUnanswered: "no host answered an unsolicited TCP SYN",
  dropPoolExhausted: "the pool has no free address or port",
  dropHostLimit: "the host has as many sessions as one host may",
  dropSessionLimit: "the table holds as many sessions as it may",
  dropBindingLogFull: "a new binding could not have been logged, because the log is behind",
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

export function isHeld(outcome: Outcome): boolean {
  return outcome === Count.fragmentsHeld || outcome === Count.synsHeld;
}
