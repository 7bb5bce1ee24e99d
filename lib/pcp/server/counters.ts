import { CounterSet } from "../../service/counters.ts";
import { MOST_FAILURES_A_SECOND } from "./throttle.ts";

export const PCP_COUNTERS = new CounterSet({
  pcpRequests: "PCP requests answered",
  natPmpRequests: "NAT-PMP requests answered",
  mappingsCreated: "port mappings made",
  mappingsRenewed: "port mappings renewed",
  mappingsDeleted: "port mappings that their clients deleted",
  mappingsExpired: "port mappings that were not renewed in time",
  mappingsMoved: "port mappings given a new external address or port",
  mappingsLost: "port mappings that a change of address or settings left no place for",
  requestsInvalid: "mapping requests refused as malformed or unsupported",
  requestsNotAuthorized: "mapping requests refused for their nonce or their host",
  requestsOverQuota: "mapping requests refused because the host has all the ports it may",
  requestsWithoutPort: "mapping requests refused because the port is taken, or none is left",
  requestsWithoutAddress: "mapping requests refused because there is no external address",
  requestsFailed: "requests that the firewall, the disk or a lack of descriptors failed",
  requestsIgnored: "datagrams to the PCP port that are no request",
  requestsUnauthenticated: "requests refused because they have no authentication tag",
  requestsThrottled:
    `datagrams ignored because their host had ${MOST_FAILURES_A_SECOND} failures in that second`,
  requestsMisrouted: "datagrams to the PCP port whose source is not on the link they came by",
  loginsAccepted: "PCP sessions authenticated",
  loginsRenewed: "PCP sessions authenticated again",
  authFailures: "authentications that failed, as for a wrong password",
  authRefusedByClient: "authentications that the client ended, as for a certificate it does not trust",
  authDowngrades: "authentications in which the list of algorithms was altered",
  authTimeouts: "authentications that the client did not finish in time",
  authBadTags: "messages dropped for a wrong authentication tag",
  authReplays: "messages not acted on because they are repeated or out of order",
  authUnknownSessions: "messages for a session that the server does not have",
  authHalfOpenDropped: "unfinished sessions dropped or refused because there are too many",
  authSessionsEvicted: "authenticated sessions ended to make room for a newer one",
});

export type PcpCounter = typeof PCP_COUNTERS.names[number];
