import { CounterSet } from "../service/counters.ts";

const DESCRIPTIONS = {
  searchesAnswered: "SSDP searches answered",
  searchRepliesLimited: "SSDP replies withheld: over 50 a second to one host, or 200 in all",
  strangersIgnored: "searches and connections from outside the internal subnet",
  connectionsRefused: "connections closed at once: over 16 from one host, or 128 in all",
  requestsTimedOut: "connections that sent no whole request in 5 seconds",
  requestsTooLarge: "requests with over 4 KiB of headers or 8 KiB of body",
  requestsMalformed: "requests that were not HTTP, or not SOAP without a DTD",
  wrongHostHeader: "requests whose Host was not this gateway's address, as in DNS rebinding",
  descriptionsServed: "device and service descriptions served",
  actions: "SOAP actions asked for",
  actionsFailed: "SOAP actions answered with an error",
  otherHostRefused: "attempts to map to another host, or to delete its mapping",
  mappingsAdded: "mappings created",
  mappingsDeleted: "mappings deleted by their hosts",
  mappingsExpired: "mappings whose lease ran out, or whose host lost its address",
  mappingsOverQuota: "mappings refused by --max-mappings or --max-mappings-per-host",
  mappingsLost: "times the PCP server stopped carrying a mapping",
  leaseFileFailures: "times that --dhcp-leases could not be read",
  pcpRefusals: "requests that the PCP server refused",
  pcpTimeouts: "requests that the PCP server did not answer",
  subscriptionsAdded: "event subscriptions accepted",
  subscriptionsOverQuota:
    "subscriptions refused for being over 128, or replaced for being over 8 from one host",
  callbacksRefused: "subscriptions whose callback was not an http URL at the subscriber's own address",
  eventsSent: "events that a subscriber accepted",
  eventsFailed: "events that could not be delivered",
} as const;

export type IgdCounter = keyof typeof DESCRIPTIONS;
export type Count = (name: IgdCounter) => void;

export const IGD_COUNTERS: CounterSet<IgdCounter> = new CounterSet(DESCRIPTIONS);
