import { type Endpoint, formatEndpoint, parseEndpoint } from "../ip/endpoint.ts";
import { parseServerUri } from "../stun/client/uri.ts";
import { TurnClient } from "./client/client.ts";
import { findServers, systemTurnDns } from "./client/discovery.ts";

/** How to get a relay. Addresses here and in `TurnRelay` are written `192.0.2.1:5000` or `[2001:db8::1]:5000`. */
export interface TurnRelayOptions {
  /** The user's name, or a REST username. */
  readonly username: string;
  /** The password that goes with it. */
  readonly password: string;
  /** The family of the relayed address; IPv4 by default. */
  readonly family?: 4 | 6 | "dual";
  /** Certificates in PEM to trust instead of the system's. */
  readonly ca?: string;
  /** How long each exchange with the server may take. */
  readonly timeoutMs?: number;
  /** Gets each datagram from a permitted peer. */
  onData?(data: Uint8Array, peer: string): void;
  /** Called once if the relay ends other than by `close`. */
  onLost?(error: Error): void;
}

/** A UDP relay on a TURN server. It keeps itself and its permissions alive until it is closed. */
export interface TurnRelay {
  /** Where peers send to: one address, or two for a dual relay. */
  readonly addresses: readonly string[];
  /** This client's address as the server sees it. */
  readonly mappedAddress: string | undefined;
  /** Lets the peer's address through in both directions, and gives the peer a channel. */
  permit(peer: string): Promise<void>;
  /** Sends one datagram. The server drops it unless the peer's address is permitted. */
  send(peer: string, data: Uint8Array): void;
  /** Gives the relay back. */
  close(): Promise<void>;
}

/**
 * Gets a relay (RFC 8656) from the server of a `turn:` or `turns:` URI. Rejects with a `NatkitError`.
 *
 * ```ts ignore
 * import { openTurnRelay } from "natkit";
 *
 * const relay = await openTurnRelay("turn:turn.example.org", { username: "alice", password: "secret", onData: console.log });
 * await relay.permit("198.51.100.2:5000");
 * relay.send("198.51.100.2:5000", Uint8Array.of(1, 2, 3));
 * await relay.close();
 * ```
 */
export async function openTurnRelay(uri: string, options: TurnRelayOptions): Promise<TurnRelay> {
  const { username, password, family, ca, timeoutMs, onData, onLost } = options;
  const hosts = await findServers(parseServerUri(uri, "turn"), undefined, systemTurnDns(timeoutMs));
  const client = await TurnClient.allocate(hosts, { username, password, family, ca, timeoutMs });
  client.events = {
    data: (data: Uint8Array, peer: Endpoint) => onData?.(data, formatEndpoint(peer)),
    lost: onLost,
  };
  return {
    addresses: client.relayed.map(formatEndpoint),
    mappedAddress: client.mapped && formatEndpoint(client.mapped),
    permit: async (peer) => await client.bind(parseEndpoint(peer)),
    send: (peer, data) => client.send(parseEndpoint(peer), data),
    close: () => client.close(),
  };
}
