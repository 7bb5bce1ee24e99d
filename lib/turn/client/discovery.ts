// From a URI to the addresses to try (RFC 5928 section 3, RFC 7350 section 4.6).
import { Resolver } from "node:dns/promises";
import type { Family } from "../../ip/endpoint.ts";
import { discover } from "../../stun/client/discovery.ts";
import { type Dns, systemDns } from "../../stun/client/dns.ts";
import { isSecure, type Protocol, type Target } from "../../stun/client/transport.ts";
import { protocolOf, type ServerUri } from "../../stun/client/uri.ts";

export interface NaptrRecord {
  readonly order: number;
  readonly preference: number;
  readonly flags: string;
  readonly service: string;
  readonly replacement: string;
}

export interface TurnDns extends Dns {
  /** Empty where there are none, or no answer. */
  pointers(name: string): Promise<NaptrRecord[]>;
}

/** Bounds on what DNS can make a client ask. */
const MOST_DELEGATIONS = 3;
const MOST_POINTERS = 4;

export function systemTurnDns(timeoutMs = 5000): TurnDns {
  const pointers = (name: string): Promise<NaptrRecord[]> =>
    new Resolver({ timeout: Math.ceil(timeoutMs / 3), tries: 1 }).resolveNaptr(name).catch(() => []);
  return { ...systemDns(timeoutMs), pointers };
}

/** Lists of addresses, one for each host, in the order to try them. A URI that names no transport tries UDP and then TCP. */
export async function findServers(
  uri: ServerUri,
  family: Family | undefined,
  dns: TurnDns,
): Promise<Target[][]> {
  const protocols: Protocol[] = uri.transport || uri.secure ? [protocolOf(uri)] : ["udp", "tcp"];
  const isOpenEnded = uri.address === undefined && uri.port === undefined && uri.transport === undefined &&
    uri.host !== "localhost";
  const [pointed, ...plain] = await Promise.allSettled([
    isOpenEnded
      ? followPointers(uri, uri.host, uri.secure ? ["tls", "dtls"] : protocols, family, dns, MOST_DELEGATIONS)
      : [],
    ...protocols.map((protocol) => discover(uri, { protocol, family, dns })),
  ]);
  if (pointed.status === "fulfilled" && pointed.value.length > 0) return pointed.value;
  const found = plain.flatMap((result) => result.status === "fulfilled" ? result.value : []);
  if (found.length === 0 && plain[0].status === "rejected") throw plain[0].reason;
  return found;
}

/** S-NAPTR (RFC 3958) with the service RELAY. */
async function followPointers(
  uri: ServerUri,
  name: string,
  wanted: readonly Protocol[],
  family: Family | undefined,
  dns: TurnDns,
  delegations: number,
): Promise<Target[][]> {
  const records = (await dns.pointers(name)).flatMap((record) => {
    const [tag, ...tags] = record.service.toLowerCase().split(":");
    const protocols = wanted.filter((protocol) => tags.includes(`turn.${protocol}`));
    const isUsable = tag === "relay" && /^[sa]?$/i.test(record.flags) && protocols.length > 0;
    return isUsable ? { ...record, protocols } : [];
  }).sort((one, other) =>
    one.order - other.order || one.preference - other.preference ||
    wanted.indexOf(one.protocols[0]) - wanted.indexOf(other.protocols[0])
  ).slice(0, MOST_POINTERS);
  const found = await Promise.all(records.map(async ({ flags, protocols, replacement }) => {
    if (flags === "") {
      return delegations > 0 ? followPointers(uri, replacement, protocols, family, dns, delegations - 1) : [];
    }
    const services = /s/i.test(flags) ? await dns.services(replacement).catch(() => []) : undefined;
    if (services?.length === 0) return [];
    // The record says where to go on; the certificate must still be for the name that the user gave.
    const redirected: Dns = {
      services: () => Promise.resolve(services ?? []),
      addresses: (host, asked) => dns.addresses(host === uri.host && !services ? replacement : host, asked),
    };
    const each = protocols.map((protocol) =>
      discover({ ...uri, secure: isSecure(protocol) }, { protocol, family, dns: redirected }).catch(() => [])
    );
    return (await Promise.all(each)).flat();
  }));
  return found.flat();
}
