import { CounterSet } from "../../service/counters.ts";

export const TURN_COUNTERS = new CounterSet({
  allocationsCreated: "allocations made",
  allocationsMsTurn: "of those, the ones made in MS-TURN",
  allocationsDeleted: "allocations ended, for whatever reason",
  allocationsExpired: "of those, the ones that their client stopped refreshing",
  packetsToPeers: "datagrams relayed from clients to peers",
  bytesToPeers: "bytes relayed from clients to peers",
  packetsToClients: "datagrams relayed from peers to clients",
  bytesToClients: "bytes relayed from peers to clients",
  icmpRelayed: "ICMP errors passed on to clients",
  tcpConnectionsRelayed: "TCP connections joined between a client and a peer",
  bindingRequests: "STUN Binding requests",
  challenges: "requests without valid credentials that were asked for them",
  challengesSuppressed: "such requests left unanswered, because one address sent too many",
  authenticationFailures: "requests with an unknown user, a wrong password or expired credentials",
  redirects: "clients sent to an alternate server",

  refusedPeer: "requests for a peer that the policy denies",
  refusedQuota: "allocations over a quota",
  refusedNoPort: "allocations for which no port or descriptor was left",
  refusedDraining: "allocations asked for while draining",
  refusedTableFull: "requests over an allocation's 256 permissions, 256 channels or 64 connections",
  refusedBusy: "requests while one of the client's own was waiting, or a newcomer's while 1,024 were",

  dropMalformed: "messages that are not valid STUN, ChannelData or MS-TURN",
  dropNoAllocation: "data from a client with no allocation",
  dropNoChannel: "ChannelData for a channel that is not bound",
  dropNoDestination: "raw MS-TURN data without an active destination",
  dropReplayed: "MS-TURN requests whose sequence number is used, too old, missing or another connection's",
  dropNoPermission: "data to or from a peer without a permission",
  dropOwnService: "data between a client and a port of this host that is not a relay",
  dropBandwidth: "data over an allocation's max-bps",
  dropHopLimit: "data whose TTL or hop limit ran out",
  dropTooBig: "data too long to wrap for the client",
  dropSlowClient: "data for a TCP client with 256 KiB still unsent",
  dropSendFailed: "datagrams that the system would not send",

  connectionsTimedOut: "TCP, TLS and DTLS connections closed for staying without an allocation",
  connectionsEvicted: "such connections closed early, because 1,024 newer ones were waiting",
  handshakesFailed: "TLS and DTLS handshakes that failed",
  peerConnectionsFailed: "TCP connections that an MS-TURN client's data could not open to its peer",
  addressesSkipped: "times a new address of the host got no sockets: they failed, or 256 had been added",
  redisErrors: "Redis commands that failed or timed out",
  internalErrors: "messages that met a bug in natkit, which is logged",
});

export const Count = TURN_COUNTERS.index;
