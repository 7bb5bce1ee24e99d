import type { Endpoint } from "../../ip/endpoint.ts";
import type { Ipv6Prefix } from "../../ip/prefix.ts";
import { EmbeddingPrefix } from "../../map/rfc6052.ts";
import { nat64PrefixesIn } from "../../map/rfc7050.ts";
import type { Dns } from "../client/dns.ts";
import type { Network } from "./network.ts";

/** RFC 7050 section 3. Null if DNS does not answer. */
export async function discoverNat64(dns: Dns): Promise<Ipv6Prefix[] | null> {
  const answers = await dns.addresses("ipv4only.arpa.", 6).catch(() => null);
  return answers && nat64PrefixesIn(answers.filter((address) => typeof address === "bigint"));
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
