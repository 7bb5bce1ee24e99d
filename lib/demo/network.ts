import { readFileSync } from "node:fs";
import { type Ipv4, type Ipv6, parseIpv4, parseIpv6 } from "../ip/address.ts";
import { ipv4Prefix, ipv6Prefix } from "../ip/prefix.ts";
import { Namespace } from "../os/namespace.ts";
import { Netlink } from "../os/netlink.ts";
import { addAddress, addRoute, addVeth, linkIndex, setLinkUp } from "../os/rtnetlink.ts";
import { ensureSysctl } from "../os/sysctl.ts";

export const DEMO_ADDRESSES = {
  prefix: "2001:db8:64::/96",
  ipv6Host: "2001:db8:6::10",
  ipv6HostInIpv4: "192.0.2.10",
  pool: "192.0.2.64",
  ipv4Gateway: "198.51.100.1",
  ipv4Host: "198.51.100.2",
  ipv4HostInIpv6: "2001:db8:64::198.51.100.2",
} as const;

export interface DemoHosts {
  readonly ipv6Host: Namespace;
  readonly ipv4Host: Namespace;
}

/** Makes this process's namespace a gateway between two new hosts. It must be a namespace made for that. */
export function buildDemoNetwork(): DemoHosts {
  // Tunnel modules put a device in every namespace, but none of those has a route.
  const hasRoutes = readFileSync("/proc/self/net/route", "utf8").trim().includes("\n") ||
    readFileSync("/proc/self/net/if_inet6", "utf8") !== "";
  if (hasRoutes) throw new Error("the demo is not in a network namespace of its own");
  return {
    ipv6Host: attachHost("to-ipv6", parseIpv6("2001:db8:6::1"), parseIpv6(DEMO_ADDRESSES.ipv6Host)),
    ipv4Host: attachHost(
      "to-ipv4",
      parseIpv4(DEMO_ADDRESSES.ipv4Gateway),
      parseIpv4(DEMO_ADDRESSES.ipv4Host),
    ),
  };
}

/** Gives the gateway more IPv6 hosts, and a loopback device so that it can be a client of its own servers. */
export function widenDemoNetwork(hosts: DemoHosts, more: number): Namespace[] {
  withNetlink((netlink) => netlink.request(setLinkUp(linkIndex("lo"))));
  const added = Array.from({ length: more }, (_, index) => {
    const subnet = `2001:db8:6:${index + 1}`;
    return attachHost(`to-ipv6-${index + 1}`, parseIpv6(`${subnet}::1`), parseIpv6(`${subnet}::10`));
  });
  return [hosts.ipv6Host, ...added];
}

function attachHost(device: string, gateway: Ipv4 | Ipv6, address: Ipv4 | Ipv6): Namespace {
  const host = new Namespace();
  withNetlink((netlink) => {
    netlink.request(addVeth(device, "eth0", host.descriptor));
    configure(netlink, device, gateway);
  });
  host.enter(() =>
    withNetlink((netlink) => {
      const prefix = typeof address === "number" ? ipv4Prefix(0, 0) : ipv6Prefix(0n, 0);
      netlink.request(addRoute({ prefix, gateway, device: configure(netlink, "eth0", address) }));
    })
  );
  return host;
}

function configure(netlink: Netlink, device: string, address: Ipv4 | Ipv6): number {
  const index = linkIndex(device);
  const isIpv4 = typeof address === "number";
  ensureSysctl(`ipv6/conf/${device}/disable_ipv6`, isIpv4 ? "1" : "0");
  // Duplicate address detection would hold up the first packets for a second or two.
  ensureSysctl(`ipv6/conf/${device}/accept_dad`, "0");
  netlink.request(setLinkUp(index));
  netlink.request(addAddress(index, address, isIpv4 ? 24 : 64));
  return index;
}

function withNetlink(action: (netlink: Netlink) => void): void {
  const netlink = new Netlink();
  try {
    action(netlink);
  } finally {
    netlink.close();
  }
}
