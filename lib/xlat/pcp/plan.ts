// What `--pcp` asks of a translator. This module is light, so that a translator without it loads no SQLite.
import type { Address } from "../../ip/endpoint.ts";
import { contains, hostPrefix, ipv4Prefix, type Ipv6Prefix } from "../../ip/prefix.ts";
import { EmbeddingPrefix } from "../../map/rfc6052.ts";
import type { PcpPolicy } from "../../pcp/server/policy.ts";
import { refuseChanges, type Service } from "../../service/lifecycle.ts";
import type { Inside, TableAccess } from "./napt_backend.ts";

export interface PcpPlan {
  /** This host's own, on the inside. */
  readonly addresses: readonly Address[];
  readonly policy: PcpPolicy;
  readonly inside: Inside;
  /** When empty, the links that have a default route. */
  readonly uplinks: readonly string[];
  /** The table's outside address is a stand-in, which nftables swaps for the host's own. */
  readonly sharesHostAddress: boolean;
}

/** The translator, with PCP if the plan has it. If that fails, it stops the translator. */
export async function withPcp<Plan extends { readonly tun: string; readonly pcp?: PcpPlan }>(
  translator: Service<Plan>,
  table: TableAccess | undefined,
  { tun, pcp }: Plan,
): Promise<Service<Plan>> {
  const service = pcp && table
    ? await (await import("./translator_pcp.ts")).addPcp(translator, table, tun, pcp)
    : translator;
  const stateOf = (plan: PcpPlan | undefined) => ({ pcp: plan ? "on" : "off" });
  return {
    ...service,
    reload(next) {
      refuseChanges(stateOf(pcp), stateOf(next.pcp), ["pcp"]);
      service.reload(next);
    },
  };
}

/** Behind a customer's router. */
export const IPV4_INSIDE: Inside = {
  serves: (host) => typeof host === "number",
  remotesOf: (prefix) => prefix.family === 4 ? prefix : undefined,
};

/** Behind a NAT64, a host may name a remote one by its IPv4 address, or by that address under the prefix. */
export function ipv6Inside(translation: Ipv6Prefix, allow: readonly Ipv6Prefix[]): Inside {
  const embedding = new EmbeddingPrefix(translation);
  return {
    serves: (host) =>
      typeof host === "bigint" &&
      (allow.length === 0 || allow.some((each) => contains(each, hostPrefix(host)))),
    remotesOf(prefix) {
      if (prefix.family === 4) return prefix;
      if (contains(prefix, translation)) return ipv4Prefix(0, 0);
      const address = embedding.extract(prefix.address);
      // RFC 6052 section 2.2: the address skips bits 64 to 71.
      const skipped = translation.length > 64 ? 0 : Math.min(8, Math.max(0, prefix.length - 64));
      const length = Math.min(32, prefix.length - translation.length - skipped);
      return address === undefined ? undefined : ipv4Prefix(address, length);
    },
  };
}
