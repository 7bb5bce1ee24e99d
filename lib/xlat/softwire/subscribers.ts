// Who has an IPv4 address and port, and whether a packet comes from that subscriber.
import { type Endpoint, sameIpv6 } from "../../ip/header.ts";
import { Count, type Outcome, PROCEED } from "../counters.ts";
import type { Flow } from "../mapper.ts";

/** Addresses are signed, and a port is -1 where a packet shows none. Nothing is allocated. */
export interface Subscribers {
  /** What `--explain` calls the source of an answer. */
  readonly name: string;
  covers(ipv4: number): boolean;
  /** Writes the subscriber's IPv6 address and returns PROCEED, or says why there is no such subscriber. */
  locate(ipv4: number, port: number, into: Int32Array): Outcome;
  /** The PSID that the subscriber at this IPv6 address has on this IPv4 address, or NO_PSID. */
  psidOf(ipv6: Int32Array, ipv4: number): number;
}

/** The port that decides where a packet goes: in an ICMP error, the quoted sender's (RFC 7597 section 8.2). */
export function recipientPort(flow: Flow, quoted: Flow | undefined): number {
  return quoted === undefined ? flow.destination.port : quoted.source.port;
}

/** The port that the sender of a packet must have. */
export function senderPort(flow: Flow, quoted: Flow | undefined): number {
  return quoted === undefined ? flow.source.port : quoted.destination.port;
}

/** Gives the flow's destination the IPv6 address of its subscriber. */
export function locateRecipient(subscribers: Subscribers, flow: Flow, quoted: Flow | undefined): Outcome {
  const { destination } = flow;
  if (quoted !== undefined && quoted.source.ipv4 !== destination.ipv4) return Count.dropUnmappedQuote;
  destination.mappedBy = subscribers.name;
  return subscribers.locate(destination.ipv4, recipientPort(flow, quoted), destination.ipv6);
}

const expected = new Int32Array(4);

/** Whether traffic to this address and port would go to this IPv6 address (RFC 7597 section 8.1). */
export function owns(subscribers: Subscribers, ipv6: Int32Array, ipv4: number, port: number): boolean {
  return subscribers.locate(ipv4, port, expected) === PROCEED && sameIpv6(expected, ipv6);
}

/** Checks the inner source of a tunnelled packet, and in an error the quoted recipient, against the outer. */
export function verifySender(subscribers: Subscribers, flow: Flow, quoted: Flow | undefined): Outcome {
  const { source } = flow;
  const port = senderPort(flow, quoted);
  source.mappedBy = subscribers.name;
  const isGenuine = owns(subscribers, source.ipv6, source.ipv4, port) &&
    (quoted === undefined || owns(subscribers, source.ipv6, quoted.destination.ipv4, port));
  return isGenuine ? PROCEED : Count.dropSpoofedSource;
}

/** The same for one end of a translated packet, whose IPv4 address has been read from its IPv6 one. */
export function verifyEnd(subscribers: Subscribers, { ipv6, ipv4 }: Endpoint, port: number): Outcome {
  return owns(subscribers, ipv6, ipv4, port) ? PROCEED : Count.dropSpoofedSource;
}
