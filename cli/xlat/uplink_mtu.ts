import process from "node:process";
import type { Family } from "../../lib/ip/endpoint.ts";
import { IPV4_MINIMUM_MTU, IPV6_MINIMUM_MTU } from "../../lib/ip/header.ts";
import { withNetlink } from "../../lib/os/netlink.ts";
import { readUplinks } from "../../lib/os/network_state.ts";
import { DEFAULT_TUNING } from "../../lib/xlat/config.ts";
import { optional, type Resolved } from "../framework/settings.ts";
import { integer } from "../framework/value_types.ts";
import type { Common } from "./mode.ts";

export const IPV4_MTU = optional(
  integer(IPV4_MINIMUM_MTU, 0xffff),
  "the MTU of the IPv4 next hop (default: the uplink's, else 1500)",
);
export const IPV6_MTU = optional(
  integer(IPV6_MINIMUM_MTU, 0xffff),
  "the MTU of the IPv6 network (default: the uplink's, else 1500)",
);

/** The MTU of the link that the default route leaves by. A capture has none. */
export function uplinkMtu(family: Family, { read, tun }: Resolved<Common>["values"]): number {
  if (read !== undefined || process.platform !== "linux") return DEFAULT_TUNING.ipv6Mtu;
  const uplink = withNetlink((netlink) => readUplinks(netlink, family)).find(({ name }) => name !== tun);
  return Math.min(uplink?.mtu ?? DEFAULT_TUNING.ipv6Mtu, 0xffff);
}
