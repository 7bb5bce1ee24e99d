import { CounterSet } from "../../service/counters.ts";

export const DHCP_COUNTERS = new CounterSet({
  requests: "datagrams received on the served interfaces",
  requestsRelayed: "those that came through relays",
  requestsDhcpv4: "those that carried DHCPv4",
  replies: "answers sent",
  leasesGranted: "prefixes, addresses and port sets leased",
  leasesExtended: "leases renewed",
  leasesReleased: "leases that their clients gave back",
  leasesDeclined: "those of them that the client said were in use",
  leasesExpired: "leases that ran out",
  offersExpired: "offers that no client took up",
  offersNotHeld: "offers made without keeping them for the client, as --max-offers were open",
  commits: "writes to the lease file, each of one or more leases",
  refusedPoolEmpty: "no pool for the client had anything free",
  refusedSiteLimit: "the client's site has --max-leases-per-site",
  refusedTableFull: "there are --max-leases",
  refusedNoBinding: "a renewal of a prefix that is not leased to the client",
  refusedWrongAddress: "a request for an IPv4 address or port set that the client cannot have",
  refusedSourceAddress: "the softwire source address is another lease's, or is not routable",
  refusedSourceChange: "the softwire source address changed again within a minute",
  refusedUnicast: "told to use multicast",
  dropQueueFull: "requests other than renewals came faster than they were answered",
  dropOtherInterface: "it came on an interface that is not served",
  dropMalformed: "a message or option is cut short, repeated, missing or invalid",
  dropTooLong: "it is over 8 KiB",
  dropUnsupported: "a kind of message that this server does not answer",
  dropOtherServer: "it is meant for another server",
  dropUnicast: "it may only be sent by multicast",
  dropTooManyRelays: "it passed more than 9 relays",
  dropTooManyAssociations: "it has more than 8 identity associations",
  dropNoPool: "DHCPv4 from a client for which there is no pool, such as one that cannot share an address",
  dropUnknownLease: "it is about a lease that this server does not have",
  dropStoreFailure: "the lease file cannot be written",
  dropSendFailure: "the system did not take the answer",
  routeFailures: "routes to delegated prefixes that the kernel refused",
});

export const Count = DHCP_COUNTERS.index;

/** The counter of the reason why a message gets no answer. */
export type Drop = number;
