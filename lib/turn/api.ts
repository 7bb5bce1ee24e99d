import { invalidInput } from "../base/errors.ts";
import { type Endpoint, formatEndpoint, parseEndpoint } from "../ip/endpoint.ts";
import { parseServerUri, type ServerUri } from "../stun/client/uri.ts";
import { type RelayClient, TurnClient } from "./client/client.ts";
import { findServers, systemTurnDns } from "./client/discovery.ts";
import { findMsServers, MsTurnClient } from "./client/ms_client.ts";

/** How to get a relay. Addresses here and in `TurnRelay` are written `192.0.2.1:5000` or `[2001:db8::1]:5000`. */
export interface TurnRelayOptions {
  /** The user's name, or a REST username. Only MS-TURN takes bytes. */
  readonly username: string | Uint8Array;
  /** The password that goes with it. */
  readonly password: string | Uint8Array;
  /**
   * Speak Microsoft's dialect, MS-TURN, which has only IPv4. With `?transport=tcp` or `"pseudo-tls"`, which
   * encrypts nothing, the relay is TCP too: `send` and `onData` then carry pieces of each peer's stream.
   */
  readonly msTurn?: boolean | "pseudo-tls";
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

/** A relay on a TURN server. It keeps itself and its permissions alive until it is closed. */
export interface TurnRelay {
  /** Where peers send to: one address, or two for a dual relay. */
  readonly addresses: readonly string[];
  /** This client's address as the server sees it. */
  readonly mappedAddress: string | undefined;
  /** Lets the peer's address through in both directions, and gives the peer a channel; in MS-TURN the first becomes the active destination. */
  permit(peer: string): Promise<void>;
  /** Sends one datagram. It is dropped unless `permit` has resolved for the peer's address. */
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
  const { onData, onLost } = options;
  const client = await allocate(parseServerUri(uri, "turn"), options);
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

async function allocate(uri: ServerUri, options: TurnRelayOptions): Promise<RelayClient> {
  const { username, password, msTurn, family, ca, timeoutMs } = options;
  const dns = systemTurnDns(timeoutMs);
  if (msTurn) {
    if ((family ?? 4) !== 4 || ca !== undefined) {
      throw invalidInput("MS-TURN has neither IPv6 nor certificates", "Leave out family and ca.");
    }
    const pseudoTls = msTurn === "pseudo-tls";
    return await MsTurnClient.allocate(await findMsServers(uri, pseudoTls, dns), {
      username,
      password,
      pseudoTls,
      timeoutMs,
    });
  }
  if (typeof username !== "string" || typeof password !== "string") {
    throw invalidInput("standard TURN takes credentials only as text", "Pass strings, or set msTurn.");
  }
  return await TurnClient.allocate(await findServers(uri, undefined, dns), {
    username,
    password,
    family,
    ca,
    timeoutMs,
  });
}
