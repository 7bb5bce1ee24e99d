import { CounterSet } from "../../service/counters.ts";

export const STUN_COUNTERS = new CounterSet({
  bindings: "Binding requests answered with the client's address",
  classicBindings: "of those, from RFC 3489 clients",
  changeRequests: "of those, answered from the other address or port",
  indications: "Binding indications, which keep a mapping alive and get no answer",
  sharedSecrets: "RFC 3489 shared secrets handed out",
  redirects: "requests sent to another server",
  challenges: "requests that lacked credentials or had stale ones",
  authenticationFailures: "requests with a wrong name, password or password algorithm",
  badRequests: "requests refused as malformed or contradictory",
  unknownAttributes: "requests refused for an attribute that is unknown or turned off",
  dropMalformed: "messages that were not STUN, or had a wrong length or fingerprint",
  dropResponse: "responses, which are never answered",
  dropUnknownMethod: "messages of another method, such as TURN's",
  dropBadAddress: "datagrams from port 0, or from or to a broadcast or multicast address",
  sendFailures: "answers that the system would not send, or that found 4,096 others waiting",
  connections: "TCP, TLS and DTLS connections accepted",
  connectionsEvicted: "longest-idle connections closed because max-connections was reached",
  connectionsTimedOut: "connections closed after 10 seconds without a first message, or 10 idle minutes",
  connectionsBroken: "connections closed for bad framing or TLS, a message over 4 KiB, or 64 KiB left unread",
  addressesSkipped: "times a local address got no socket of its own: it failed, or 1,024 were open",
});

export type StunCounter = typeof STUN_COUNTERS.names[number];
export type Count = (name: StunCounter) => void;

export function counterIn(values: Float64Array): Count {
  return (name) => void values[STUN_COUNTERS.index[name]]++;
}
