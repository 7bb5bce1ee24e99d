// One Binding exchange from start to end: discovery, Happy Eyeballs, credentials and redirections.
import { invalidInput } from "../../base/errors.ts";
import {
  type Endpoint,
  type Family,
  familyOf,
  formatAddress,
  formatEndpoint,
  isUnspecified,
  sameEndpoint,
} from "../../ip/endpoint.ts";
import { sourceAddressFor } from "../../os/source_address.ts";
import type { ClientCredentials } from "../auth/credentials.ts";
import { field } from "../wire/attribute.ts";
import { type Change, CHANGE_REQUEST, ERROR_CODE, PADDING } from "../wire/attributes.ts";
import { BINDING, padded } from "../wire/header.ts";
import { BINDING_ATTRIBUTES, readBinding } from "./binding.ts";
import { type Response, StunClient } from "./client.ts";
import { discover } from "./discovery.ts";
import { type Dns, systemDns } from "./dns.ts";
import { describeError, StunFailure } from "./failure.ts";
import { raceTargets } from "./race.ts";
import { redirectOf } from "./redirect.ts";
import { fetchSharedSecret } from "./shared_secret.ts";
import { isSecure, type Protocol, type Target } from "./transport.ts";
import { unconnectedDialer } from "./unconnected.ts";
import { protocolOf, type ServerUri } from "./uri.ts";

export const DEFAULT_BIND_TIMEOUT_SECONDS = 5;

export interface BindPlan {
  readonly server: ServerUri;
  readonly protocol?: Protocol;
  readonly family?: Family;
  readonly local?: Endpoint;
  readonly timeoutMs: number;
  readonly ca?: string;
  /** Makes credentials for one server. */
  readonly credentials?: () => ClientCredentials;
  readonly classic?: boolean;
  /** Fetch RFC 3489 credentials first. */
  readonly sharedSecret?: boolean;
  readonly fingerprint?: boolean;
  readonly change?: Change;
  readonly padding?: number;
  readonly software?: string;
  readonly dns?: Dns;
}

/** A STUN server's answer to a Binding request. Addresses are written `ip:port` or `[ipv6]:port`. */
export interface BindResult {
  /** Where the server saw the request come from. */
  readonly mappedAddress: string;
  /** Where this host sent it from. */
  readonly localAddress: string;
  /** Whether the two differ. */
  readonly nat: boolean;
  /** The server that was asked last. */
  readonly server: string;
  /** Where its answer came from. */
  readonly answeredFrom: string;
  /** `udp`, `tcp` or `tls`. */
  readonly transport: string;
  /** The round trip in milliseconds, or null if the request had to be repeated. */
  readonly rttMs: number | null;
  /** Whether the answer was signed with the credentials. */
  readonly authenticated: boolean;
  /** The server's second address and port, if it has them. */
  readonly otherAddress: string | null;
  /** What the server calls itself. This is text from the network. */
  readonly software: string | null;
  /** The servers that sent the request on, in order. */
  readonly redirectedBy: string[];
}

const REMEDIES: Readonly<Record<number, string>> = {
  401: "Give a valid name and password with --user.",
  420: "The server lacks a feature that the request needs. Leave that option out, or use another server.",
};

export async function bind(plan: BindPlan): Promise<BindResult> {
  const { server, protocol = protocolOf(server), local, dns = systemDns(plan.timeoutMs) } = plan;
  if (server.secure && !isSecure(protocol)) {
    throw invalidInput(
      `a stuns: URI cannot be asked over plain ${protocol.toUpperCase()}`,
      "Use TLS, or a stun: URI.",
    );
  }
  const family = plan.family ?? (local && familyOf(local.address));
  for (const address of [server.address, local?.address]) {
    if (address === undefined || familyOf(address) === (family ?? familyOf(address))) continue;
    throw invalidInput(
      `${formatAddress(address)} is not an IPv${family} address`,
      "Keep to one address family.",
    );
  }
  const hosts = await discover(server, {
    protocol,
    family,
    dns,
  });
  return await raceTargets(hosts, async (first, signal) => {
    for (const tried = [first];;) {
      const exchange = await ask(tried[tried.length - 1], plan, signal);
      // RFC 3489 has no redirection (section 9.4), and signs no error.
      const next = plan.classic ? undefined : redirectOf(exchange.message, tried);
      if (next === undefined) return resultOf(exchange, tried);
      tried.push(next);
    }
  });
}

interface Exchange extends Response {
  readonly local: Endpoint;
  readonly sender: Endpoint;
}

async function ask(target: Target, plan: BindPlan, signal: AbortSignal): Promise<Exchange> {
  const { ca, timeoutMs, change, software } = plan;
  if (!plan.local && await sourceAddressFor(target.endpoint) === undefined) {
    throw new StunFailure("unreachable", target, "is unreachable: there is no route to it", {
      remedy: "Check the network connection.",
    });
  }
  let sender = target.endpoint;
  const client = await StunClient.connect(target, {
    ca,
    timeoutMs,
    signal,
    local: plan.local,
    classic: plan.classic,
    fingerprint: plan.fingerprint,
    // RFC 3489 servers do not skip padding, so there must be none.
    software: software?.padEnd(padded(software.length)),
    understood: BINDING_ATTRIBUTES,
    credentials: plan.sharedSecret
      ? await fetchSharedSecret(target, { ca, timeoutMs, signal })
      : plan.credentials?.(),
    dial: change && unconnectedDialer((heard) => sender = heard),
  });
  try {
    const response = await client.request(BINDING, [
      field(CHANGE_REQUEST, change),
      field(PADDING, plan.padding),
    ]);
    const { address, port } = client.local;
    const seenAs = readBinding(response.message)?.mapped.address;
    const source = isUnspecified(address) ? await sourceAddressFor(target.endpoint, seenAs) : address;
    return { ...response, local: { address: source ?? address, port }, sender };
  } finally {
    client.close();
  }
}

function resultOf(
  { message, rttMs, isAuthenticated, local, sender }: Exchange,
  tried: readonly Target[],
): BindResult {
  const target = tried[tried.length - 1];
  if (message.class === "error") {
    const remedy = REMEDIES[message.get(ERROR_CODE)?.code ?? 0];
    throw new StunFailure("rejected", target, `answered ${describeError(message)}`, { remedy });
  }
  const binding = readBinding(message);
  if (binding === undefined) throw new StunFailure("malformed", target, "answered without a mapped address");
  return {
    mappedAddress: formatEndpoint(binding.mapped),
    localAddress: formatEndpoint(local),
    nat: !sameEndpoint(binding.mapped, local),
    server: formatEndpoint(target.endpoint),
    answeredFrom: formatEndpoint(sender),
    transport: target.protocol,
    rttMs: rttMs === undefined ? null : Math.round(rttMs * 100) / 100,
    authenticated: isAuthenticated,
    otherAddress: binding.other ? formatEndpoint(binding.other) : null,
    software: binding.software ?? null,
    redirectedBy: tried.slice(0, -1).map(({ endpoint }) => formatEndpoint(endpoint)),
  };
}
