// RFC 8489 section 8.1, which TURN shares (RFC 8656 section 4.1).
import { NatkitError } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import { type Address, type Family, familyOf, isUnicast } from "../../ip/endpoint.ts";
import { type Dns, type ServiceRecord, systemDns } from "./dns.ts";
import { isReliable, isSecure, type Protocol, type Target } from "./transport.ts";
import { DEFAULT_PORT, DEFAULT_SECURE_PORT, protocolOf, type ServerUri } from "./uri.ts";

/** Bounds on what one DNS answer can make a client try. */
const MOST_HOSTS = 8;
const MOST_ADDRESSES = 4;

export interface DiscoveryOptions {
  /** By default, the one the URI asks for. */
  readonly protocol?: Protocol;
  /** By default, both. */
  readonly family?: Family;
  /** SRV services to try before the scheme's own, such as `stun-behavior`. */
  readonly preferredServices?: readonly string[];
  readonly dns?: Dns;
}

/**
 * Where a server may be, as a list of addresses for each host, the hosts in the order to try them. SRV records
 * are used unless the URI has a port. Throws a `not-found` error if there is no address.
 */
export async function discover(uri: ServerUri, options: DiscoveryOptions = {}): Promise<Target[][]> {
  const { protocol = protocolOf(uri), family, dns = systemDns() } = options;
  const port = uri.port ?? (isSecure(protocol) ? DEFAULT_SECURE_PORT : DEFAULT_PORT);
  // The certificate must be for the name that the user gave, not for one that DNS supplied (RFC 6125).
  const targets = (addresses: readonly Address[], port: number): Target[] =>
    addresses.map((address) => ({ protocol, endpoint: { address, port }, serverName: uri.host }));
  const notFound = (fault: string, remedy: string): NatkitError =>
    new NatkitError("not-found", `${quote(uri.host)} ${fault}`, remedy);

  if (uri.address !== undefined) {
    if (familyOf(uri.address) === (family ?? familyOf(uri.address))) return [targets([uri.address], port)];
    throw notFound(`is not an IPv${family} address`, "Give an address of that family, or a name.");
  }

  let isDnsDown = false;
  const resolve = async (name: string): Promise<Address[]> => {
    const [ipv6, ipv4] = await Promise.all(([6, 4] as const).map(async (asked) => {
      if (asked !== (family ?? asked)) return [];
      const found = await dns.addresses(name, asked).catch(() => void (isDnsDown = true));
      return [...new Set(found)].filter((address) => familyOf(address) === asked && isUnicast(address));
    }));
    // RFC 8305 section 4: the families take turns.
    return Array.from({ length: MOST_ADDRESSES }, (_, at) => [ipv6[at] ?? [], ipv4[at] ?? []]).flat(2);
  };
  // Asked at once, so that a name without SRV records costs one round trip.
  const direct = resolve(uri.host);
  const services = [...options.preferredServices ?? [], `${uri.service}${isSecure(protocol) ? "s" : ""}`];
  const answers = await Promise.all(
    (uri.port === undefined && uri.host !== "localhost" ? services : []).map((service) =>
      dns.services(`_${service}._${isReliable(protocol) ? "tcp" : "udp"}.${uri.host}`).catch(() => [])
    ),
  );
  const offered = answers.flatMap((records) => orderServices(records)).filter(({ name }) =>
    !/^\.?$/.test(name)
  );
  if (offered.length === 0 && answers.at(-1)?.length) {
    throw notFound(`says in DNS that it has no ${services.at(-1)} service`, "Use another server.");
  }
  const hosts = offered.length === 0 ? [targets(await direct, port)] : await Promise.all(
    offered.slice(0, MOST_HOSTS).map(async ({ name, port }) =>
      port === 0 ? [] : targets(await resolve(name), port)
    ),
  );
  if (hosts.some((host) => host.length > 0)) return hosts.filter((host) => host.length > 0);
  throw isDnsDown
    ? notFound("cannot be looked up: DNS does not answer", "Check the network, or give an IP address.")
    : notFound(`has no ${family ? `IPv${family} ` : ""}address in DNS`, "Check the name.");
}

/** RFC 2782: by priority, and within a priority at random in proportion to weight. */
export function orderServices(records: readonly ServiceRecord[], random = Math.random): ServiceRecord[] {
  // Sorting by exponential waiting times is the same as drawing by weight, one record after another.
  return records.map((record) => ({ record, wait: -Math.log(1 - random()) / (record.weight || 0.001) }))
    .sort((one, other) => one.record.priority - other.record.priority || one.wait - other.wait)
    .map(({ record }) => record);
}
