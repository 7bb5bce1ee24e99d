import process from "node:process";
import type { Family } from "../../lib/ip/endpoint.ts";
import { withNetlink } from "../../lib/os/netlink.ts";
import { readUplinks } from "../../lib/os/network_state.ts";
import { DEFAULT_TUNING } from "../../lib/xlat/config.ts";
import type { Resolved } from "../framework/settings.ts";
import type { Common } from "./mode.ts";

/** The MTU of the link that the default route leaves by. A capture has none. */
export function uplinkMtu(family: Family, { read, tun }: Resolved<Common>["values"]): number {
  if (read !== undefined || process.platform !== "linux") return DEFAULT_TUNING.ipv6Mtu;
  const uplink = withNetlink((netlink) => readUplinks(netlink, family)).find(({ name }) => name !== tun);
  return Math.min(uplink?.mtu ?? DEFAULT_TUNING.ipv6Mtu, 0xffff);
}
