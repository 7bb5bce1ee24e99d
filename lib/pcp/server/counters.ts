import { CounterSet } from "../../service/counters.ts";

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
  requestsFailed: "mapping requests that the firewall or the disk failed",
  requestsIgnored: "datagrams to the PCP port that are no request",
  requestsMisrouted: "datagrams to the PCP port whose source is not on the link they came by",
});

export type PcpCounter = typeof PCP_COUNTERS.names[number];
