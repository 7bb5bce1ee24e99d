import { invalidInput, locate } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import { formatEndpoint, parseEndpoint } from "../ip/endpoint.ts";
import { LongTermCredentials } from "./auth/long_term_client.ts";
import { prepareUser } from "./auth/user.ts";
import { bind, type BindResult, DEFAULT_BIND_TIMEOUT_SECONDS } from "./client/bind.ts";
import { DEFAULT_PORT, parseServerUri } from "./client/uri.ts";
import { probe } from "./probe/probe.ts";
import type { NatReport } from "./probe/report.ts";
import {
  checkServerCount,
  DEFAULT_PROBE_TIMEOUT_SECONDS,
  DEFAULT_SERVERS,
  parseProbeServer,
} from "./probe/servers.ts";
import { systemNetwork } from "./probe/system_network.ts";
import { addAlternate, addSite, OPEN_POLICY, parseAlternate } from "./server/config.ts";
import { StunServer } from "./server/server.ts";
import { DEFAULT_STREAM_SETTINGS } from "./server/streams.ts";

export type { BindResult } from "./client/bind.ts";
export type {
  BindingLifetime,
  ClassicNatType,
  FamilyReport,
  Likelihood,
  NatBehavior,
  NatReport,
  PortSetGuess,
  ServerOutcome,
  Verdict,
} from "./probe/report.ts";

/** The settings of `probeNat`. */
export interface ProbeOptions {
  /** Each is `host`, `host:port`, `[v6]:port` or a `stun:` or `stuns:` URI. By default, four public ones. */
  readonly servers?: readonly string[];
  /** Test one address family only. */
  readonly family?: 4 | 6;
  /** How long to wait for a server; 2 by default. */
  readonly timeoutSeconds?: number;
  /** Also measure how long an idle mapping lasts, waiting up to this many seconds. */
  readonly lifetimeSeconds?: number;
  /** Ends the probe, which then rejects with the signal's reason. */
  readonly signal?: AbortSignal;
}

/**
 * Finds out what stands between this host and the internet, as `natkit stun probe` does. A network that
 * does not answer is a finding, not an error.
 *
 * @example
 * ```ts
 * import { probeNat, startStunServer } from "natkit";
 *
 * const server = await startStunServer({ listen: "127.0.0.1:0" });
 * const { ipv4, verdict } = await probeNat({ servers: [server.address] });
 * console.log(ipv4.nat, verdict.summary);
 * await server.close();
 * ```
 */
export async function probeNat(options: ProbeOptions = {}): Promise<NatReport> {
  const { servers = DEFAULT_SERVERS, lifetimeSeconds, signal } = options;
  const timeoutMs = milliseconds("timeoutSeconds", options.timeoutSeconds ?? DEFAULT_PROBE_TIMEOUT_SECONDS);
  return await probe(systemNetwork(timeoutMs), {
    servers: locate("servers", () => checkServerCount(servers.map(parseProbeServer))),
    family: oneOf("family", options.family, [4, 6]),
    timeoutMs,
    lifetime: lifetimeSeconds === undefined
      ? undefined
      : { longestSeconds: milliseconds("lifetimeSeconds", lifetimeSeconds) / 1000 },
    signal,
  });
}

/** The settings of `stunBind`. */
export interface BindOptions {
  /** By default UDP, or TLS for a `stuns:` URI. */
  readonly transport?: "udp" | "tcp" | "tls";
  /** Use one address family only. */
  readonly family?: 4 | 6;
  /** The `ip[:port]` to send from. */
  readonly localAddress?: string;
  /** How long to wait for each answer; 5 by default. */
  readonly timeoutSeconds?: number;
  /** Long-term credentials, for a server that asks for them. */
  readonly user?: { readonly name: string; readonly password: string };
  /** Certificates in PEM to trust instead of the system's. */
  readonly ca?: string;
}

/**
 * Asks a STUN server for this host's public address. Rejects with a `NatkitError` if it gives none.
 *
 * @example
 * ```ts
 * import { startStunServer, stunBind } from "natkit";
 *
 * const server = await startStunServer({ listen: "127.0.0.1:0" });
 * console.log((await stunBind(server.address, { transport: "tcp" })).mappedAddress);
 * await server.close();
 * ```
 */
export async function stunBind(server: string, options: BindOptions = {}): Promise<BindResult> {
  const { localAddress, ca } = options;
  const user = options.user && prepareUser(options.user.name, options.user.password);
  return await bind({
    server: parseServerUri(server, "stun"),
    protocol: oneOf("transport", options.transport, ["udp", "tcp", "tls"]),
    family: oneOf("family", options.family, [4, 6]),
    local: localAddress === undefined
      ? undefined
      : locate("localAddress", () => parseEndpoint(localAddress, 0, 0)),
    timeoutMs: milliseconds("timeoutSeconds", options.timeoutSeconds ?? DEFAULT_BIND_TIMEOUT_SECONDS),
    credentials: user && (() => new LongTermCredentials(user.name, user.password)),
    ca,
  });
}

/** The settings of `startStunServer`. */
export interface StunServerOptions {
  /** The `ip[:port]` to serve on. The port is 3478 by default, and 0 lets the system choose. */
  readonly listen: string;
  /** A second `ip[:port]` of this host, which lets clients test their NAT (RFC 5780). */
  readonly alternate?: string;
}

/** A STUN server that runs in this process. */
export interface RunningStunServer {
  /** The `ip:port` that it serves on. */
  readonly address: string;
  /** The counters that `natkit status` shows, by name. */
  counters(): Record<string, number>;
  /** Closes its sockets and connections. */
  close(): Promise<void>;
}

/**
 * Serves STUN over UDP and TCP, without credentials, until it is closed. A wildcard address stands for the
 * addresses of the host's interfaces.
 *
 * @example
 * ```ts
 * import { startStunServer } from "natkit";
 *
 * const server = await startStunServer({ listen: "127.0.0.1:0" });
 * console.log(server.address, server.counters().bindings);
 * await server.close();
 * ```
 */
export async function startStunServer({ listen, alternate }: StunServerOptions): Promise<RunningStunServer> {
  const single = locate("listen", () => addSite([], parseEndpoint(listen, DEFAULT_PORT, 0)));
  const sites = alternate === undefined
    ? single
    : locate("alternate", () => addAlternate(single, parseAlternate(alternate)));
  const server = await StunServer.start({
    sites,
    tcp: true,
    tlsPort: undefined,
    streams: DEFAULT_STREAM_SETTINGS,
    policy: OPEN_POLICY,
  });
  return {
    address: formatEndpoint(server.sites[0].primary),
    counters: () => server.counters(),
    close: () => server.close(),
  };
}

function milliseconds(option: string, seconds: number): number {
  if (typeof seconds === "number" && seconds > 0 && seconds <= 86_400) return seconds * 1000;
  throw invalidInput(
    `${option}: ${quote(String(seconds))} is not a time`,
    "Give seconds, above 0 and up to 86400.",
  );
}

function oneOf<const T>(option: string, value: T | undefined, choices: readonly T[]): T | undefined {
  if (value === undefined || choices.includes(value)) return value;
  throw invalidInput(
    `${option}: ${quote(String(value))} is not one of the choices`,
    `Use one of: ${choices.join(", ")}.`,
  );
}
