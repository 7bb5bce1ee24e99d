import { CounterSet } from "../../service/counters.ts";

const DESCRIPTIONS = {
  solicitationsSent: "router solicitations sent",
  advertisementsReceived: "valid router advertisements from the uplink",
  advertisementsInvalid: "router advertisements that were malformed, fragmented or not from the link",
  advertisedEntriesRefused: "advertised prefixes or DNS servers beyond the 16 of each that are kept",
  dnsQueriesSent: "questions about ipv4only.arpa",
  duplicateAddresses: "IPv6 addresses that a neighbour turned out to have",
  activations: "times translation began, or moved to another prefix, address or uplink",
};

export type ClatCounter = keyof typeof DESCRIPTIONS;
export type Tally = (counter: ClatCounter) => void;

export const CLAT_COUNTERS: CounterSet<ClatCounter> = new CounterSet(DESCRIPTIONS);
