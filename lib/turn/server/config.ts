import type { Endpoint } from "../../ip/endpoint.ts";
import type { PeerRules } from "./peer_policy.ts";
import type { UserRules } from "./users.ts";

/** What the protocol logic goes by. It is plain data, so that it can be posted to a worker. */
export interface ServerConfig {
  readonly users: UserRules;
  readonly peers: PeerRules;
  readonly nonceLifetimeMs: number;
  /** In seconds. */
  readonly maxLifetime: number;
  readonly permissionLifetime: number;
  readonly channelLifetime: number;
  /** Bytes a second, each way, for each allocation; 0 for no limit. */
  readonly maxBps: number;
  readonly udpRelay: boolean;
  readonly tcpRelay: boolean;
  /** Whether Microsoft's dialect is served too. */
  readonly msTurn: boolean;
  readonly binding: "open" | "authenticated" | "off";
  /** Relay in the client's own family, not IPv4, when it names none. */
  readonly keepAddressFamily: boolean;
  /** Where to send new clients instead: those that came in the clear, and those over TLS or DTLS. */
  readonly alternates: { readonly plain: readonly Endpoint[]; readonly secure: readonly Endpoint[] };
  readonly fingerprint: boolean;
  readonly software: string | undefined;
  /** Whether the `Directory` must admit allocations, and whether it wants their events. */
  readonly hasQuotas: boolean;
  readonly reportsEvents: boolean;
  readonly isDraining: boolean;
}
