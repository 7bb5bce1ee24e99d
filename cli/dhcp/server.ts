import type { DhcpServerPlan } from "../../lib/dhcp/server/service.ts";
import type { Parser } from "../framework/command.ts";
import { addService } from "../framework/service.ts";
import { SERVER_SETTINGS } from "./server_settings.ts";

export function registerServer(parent: Parser): void {
  addService<typeof SERVER_SETTINGS, DhcpServerPlan>(parent, {
    name: "server",
    summary: "give CEs their prefixes, softwire rules and shared IPv4 addresses",
    description: "A DHCPv6 server for prefix delegation (RFC 8415), the softwire containers (RFC 7598) and " +
      "leases of shared IPv4 addresses (RFC 7618). A lease is on the disk before it is acknowledged.",
    examples: [
      "sudo natkit dhcp server --interface eth1 --prefix-pool 2001:db8::/40,length=56 --route-prefixes --type map-t --rule 2001:db8::/40,192.0.2.0/24,16 --dmr 2001:db8:ffff::/64",
      "sudo natkit dhcp server --interface eth1 --prefix-pool 2001:db8::/40,length=56 --type lw4o6 --br 2001:db8:ffff::1 --shared-pool 192.0.2.0/24,psid-length=6",
    ],
    settings: SERVER_SETTINGS,
    async plan(settings) {
      const { interface: interfaces, leaseFile, routePrefixes } = settings.values;
      const policy = await (await import("./server_policy.ts")).readPolicy(settings);
      return { interfaces: [...new Set(interfaces)], leaseFile, routePrefixes, policy };
    },
    // Defaults that have no use are left out, so that what `--check` prints can be read back.
    derived: ({ policy: { addressPools } }) => ({
      ...addressPools.length === 0 && { serverId: undefined },
      ...addressPools.every(({ spec }) => spec.psidLength === 0) && { reservedPorts: undefined },
    }),
    start: async (plan) => (await import("../../lib/dhcp/server/service.ts")).startDhcpServer(plan),
  });
}
