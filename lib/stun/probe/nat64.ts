import type { Ipv6 } from "../../ip/address.ts";
import type { Endpoint } from "../../ip/endpoint.ts";
import { formatPrefix, type Ipv6Prefix, ipv6Prefix } from "../../ip/prefix.ts";
import { EmbeddingPrefix } from "../../map/rfc6052.ts";
import type { Dns } from "../client/dns.ts";
import type { Network } from "./network.ts";

/** 192.0.0.170 and 192.0.0.171, the only addresses of ipv4only.arpa. */
const WELL_KNOWN_ADDRESSES = [0xc00000aa, 0xc00000ab];
const LENGTHS = [96, 64, 56, 48, 40, 32];

/** RFC 7050 section 3. Null if DNS does not answer. */
export async function discoverNat64(dns: Dns): Promise<Ipv6Prefix[] | null> {
  const answers = await dns.addresses("ipv4only.arpa.", 6).catch(() => null);
  return answers && nat64PrefixesIn(answers.filter((address) => typeof address === "bigint"));
}

export function nat64PrefixesIn(addresses: readonly Ipv6[]): Ipv6Prefix[] {
  // Rebuilding the whole address tells the embedded value from a prefix that happens to contain it.
  const prefixes = addresses.filter((address) => address >> 32n !== 0xffffn).flatMap((address) =>
    LENGTHS.map((length) => ipv6Prefix(address, length))
      .find((prefix) =>
        WELL_KNOWN_ADDRESSES.some((known) => new EmbeddingPrefix(prefix).embed(known) === address)
      ) ?? []
  );
  return [...new Map(prefixes.map((prefix) => [formatPrefix(prefix), prefix])).values()];
}

/** The IPv4 internet as a host that has only IPv6 reaches it. */
export function throughNat64(network: Network, prefix: Ipv6Prefix): Network {
  const embedding = new EmbeddingPrefix(prefix);
  const outward = ({ address, port }: Endpoint): Endpoint => ({
    address: embedding.embed(Number(address)),
    port,
  });
  return {
    ...network,
    async openUdp(_, receive) {
      const socket = await network.openUdp(6, (bytes, { address, port }) => {
        receive(bytes, { address: embedding.extract(BigInt(address)) ?? address, port });
      });
      return { ...socket, send: (bytes, to) => socket.send(bytes, outward(to)) };
    },
    sourceAddressFor: (endpoint) => network.sourceAddressFor(outward(endpoint)),
    tryBinding: (target, ...rest) =>
      network.tryBinding({ ...target, endpoint: outward(target.endpoint) }, ...rest),
    lookUpstream: () => Promise.resolve(undefined),
  };
}
