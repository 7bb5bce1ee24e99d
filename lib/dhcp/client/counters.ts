import { CounterSet } from "../../service/counters.ts";

const DESCRIPTIONS = {
  dhcpSent: "DHCP messages sent",
  dhcpUnsent: "DHCP messages that were due while the uplink could not take them",
  dhcpRateLimited: "DHCP messages held back, as 20 had gone in 10 seconds",
  dhcpAccepted: "DHCP answers acted on",
  dhcpMalformed: "DHCP answers that broke the format",
  dhcpUnasked: "DHCP answers for another client, or to no open question",
  dhcpRefusals: "DHCP answers that gave no prefix or address",
  dhcpContainersInvalid: "softwire containers that were ignored as invalid",
  dhcpPrefixesIgnored: "delegated prefixes that were unusable, or beyond the 8 that are kept",
  dhcpLeasesLost: "delegations and IPv4 leases that ran out or were withdrawn",
};

export type ClientCounter = keyof typeof DESCRIPTIONS;

/** What became of a received message. */
export type Verdict = "dhcpAccepted" | "dhcpMalformed" | "dhcpUnasked" | "dhcpRefusals";

export const CLIENT_COUNTERS: CounterSet<ClientCounter> = new CounterSet(DESCRIPTIONS);
