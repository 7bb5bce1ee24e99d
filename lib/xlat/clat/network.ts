// What a CLAT makes of the host's links, addresses and routes.
import { type Ipv4, type Ipv6, ipv6ToWords } from "../../ip/address.ts";
import { comparePrefixes, contains, type Ipv6Prefix, ipv6Prefix } from "../../ip/prefix.ts";
import { isForwardableIpv4, isForwardableIpv6 } from "../../ip/special_addresses.ts";
import { AddressFlag, type KernelRoute, type Link, type LinkAddress } from "../../os/network_state.ts";
import { RT_TABLE_MAIN } from "../../os/rtnetlink.ts";
import { LONGEST_SUBNET, SERVICE_ADDRESSES } from "./addresses.ts";

export interface Network {
  readonly links: readonly Link[];
  readonly addresses: readonly LinkAddress[];
  /** The default routes, the preferred first. */
  readonly ipv4Defaults: readonly KernelRoute[];
  readonly ipv6Defaults: readonly KernelRoute[];
}

/** Where the CLAT's IPv6 address lives. */
export interface Home {
  readonly link: Link;
  readonly subnet: Ipv6Prefix;
}

function linksOf(routes: readonly KernelRoute[], { links }: Network): Link[] {
  return routes.flatMap(({ hops }) => hops).flatMap(({ device }) =>
    links.filter(({ index, isUp }) => isUp && index === device)
  );
}

/** The named link, or else the one that IPv6 leaves by. If there is none, the reason. */
export function findUplink(network: Network, name: string | undefined): Link | string {
  if (name === undefined) {
    return linksOf(network.ipv6Defaults, network).at(0) ?? "no link has an IPv6 default route";
  }
  const link = network.links.find((link) => link.name === name);
  return link?.isUp ? link : `the uplink ${name} ${link ? "is down" : "does not exist"}`;
}

/** The link that has IPv4 without our help. A VPN does not count: it may be running over the CLAT. */
export function findNativeIpv4(network: Network, uplink: Link | undefined): Link | undefined {
  return linksOf(network.ipv4Defaults.filter(({ table }) => table === RT_TABLE_MAIN), network).find(
    (link) => {
      const own = network.addresses.flatMap(({ device, address }) =>
        device === link.index && typeof address === "number" ? [address] : []
      );
      // A host that got no lease may give itself a link-local address and a default route (RFC 3927).
      const isLinkLocal = own.length > 0 && !own.some(isForwardableIpv4);
      return !isLinkLocal && (!link.isBareIp || link.index === uplink?.index);
    },
  );
}

/** An address of RFC 7335 that no other device has. Of two that took the same, the later device gives way. */
export function chooseIpv4({ addresses }: Network, tun: number, current: Ipv4 | undefined): Ipv4 | undefined {
  const holders = (wanted: Ipv4): number[] =>
    addresses.filter(({ address, device }) => address === wanted && device !== tun).map(({ device }) =>
      device
    );
  if (
    current !== undefined && SERVICE_ADDRESSES.includes(current) &&
    holders(current).every((device) => device > tun)
  ) return current;
  return SERVICE_ADDRESSES.find((address) => holders(address).length === 0);
}

/**
 * The subnet to take an address from: the uplink's, or on a router whose uplink is unnumbered, a global one
 * of another link. `trial` is the address being tested, which says nothing about the link.
 */
export function chooseHome(
  network: Network,
  uplink: Link,
  current: Home | undefined,
  trial: Ipv6 | undefined,
): Home | undefined {
  const ranked = network.addresses.flatMap(({ device, address, subnet: { length }, flags }) => {
    const link = network.links.find(({ index }) => index === device);
    if (!link?.isUp || typeof address === "number" || address === trial || flags & AddressFlag.duplicate) {
      return [];
    }
    if (!isForwardableIpv6(ipv6ToWords(address)) || (length > LONGEST_SUBNET && length < 128)) return [];
    const [isUplink, isGlobal] = [device === uplink.index, address >> 125n === 1n];
    if (!isUplink && (!isGlobal || length > 64)) return [];
    // DHCPv6 and PPP give a /128 out of the link's /64.
    const subnet = ipv6Prefix(address, length === 128 ? 64 : Math.max(length, 64));
    const isCurrent = device === current?.link.index && comparePrefixes(subnet, current.subnet) === 0;
    const merits = [isUplink, !(flags & AddressFlag.deprecated), isGlobal, length < 128, isCurrent];
    return [{ link, subnet, rank: merits.reduce((rank, merit) => rank * 2 + Number(merit), 0) }];
  });
  return ranked.sort((one, other) => other.rank - one.rank).at(0);
}

/** The link whose neighbours will look for an address that the user chose. None if it is routed to us. */
export function linkOfAddress({ links, addresses }: Network, wanted: Ipv6): Link | undefined {
  const holder = addresses.find(({ address, subnet }) =>
    typeof address === "bigint" && address !== wanted &&
    contains(subnet.length === 128 ? ipv6Prefix(address, 64) : subnet, ipv6Prefix(wanted, 128))
  );
  return links.find(({ index }) => index === holder?.device);
}
