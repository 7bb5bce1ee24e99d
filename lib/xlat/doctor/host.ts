// The kernel's links, addresses and routes, and the questions that the checks ask of them.
import { ipv6ToWords } from "../../ip/address.ts";
import { type Address, type Family, familyOf } from "../../ip/endpoint.ts";
import type { Prefix } from "../../ip/prefix.ts";
import { isForwardableIpv4, isForwardableIpv6 } from "../../ip/special_addresses.ts";
import { Netlink } from "../../os/netlink.ts";
import {
  type KernelRoute,
  type Link,
  type LinkAddress,
  readAddresses,
  readLinks,
  readRoutes,
} from "../../os/network_state.ts";
import { lookUpRoute } from "../../os/route_lookup.ts";
import { RTN_UNICAST } from "../../os/rtnetlink.ts";

function isForwardable(address: Address): boolean {
  return typeof address === "number" ? isForwardableIpv4(address) : isForwardableIpv6(ipv6ToWords(address));
}

/** A few addresses spread over a prefix, since any one may have a route of its own. */
export function samplesOf(prefix: Prefix): Address[] {
  const size = 1n << BigInt((prefix.family === 4 ? 32 : 128) - prefix.length);
  return [size / 3n, size / 2n, size * 3n / 4n].map((offset) =>
    prefix.family === 4 ? prefix.address + Number(offset) : prefix.address + offset
  );
}

export class Host {
  readonly links: readonly Link[];
  /** Without loopback and link-local ones. */
  readonly addresses: readonly LinkAddress[];
  /** The unicast routes of every table that a forwarded packet could take. */
  readonly routes: readonly KernelRoute[];

  constructor() {
    const netlink = new Netlink();
    try {
      this.links = readLinks(netlink);
      this.addresses = readAddresses(netlink).filter(({ address }) => isForwardable(address));
      this.routes = [...readRoutes(netlink, 4), ...readRoutes(netlink, 6)].filter(({ type, prefix }) =>
        type === RTN_UNICAST && (prefix.length < 8 || isForwardable(prefix.address))
      );
    } finally {
      netlink.close();
    }
  }

  link(name: string): Link | undefined {
    return this.links.find((link) => link.name === name);
  }

  routesVia({ index }: Link, family?: Family): KernelRoute[] {
    return this.routes.filter(({ prefix, hops }) =>
      prefix.family === (family ?? prefix.family) && hops.some(({ device }) => device === index)
    );
  }

  addressesOn({ index }: Link, family: Family): LinkAddress[] {
    return this.addresses.filter(({ device, address }) => device === index && familyOf(address) === family);
  }

  isOwn(address: Address): boolean {
    return this.addresses.some((own) => own.address === address);
  }

  /** The links besides `device` that this family is routed to. Containers' bridges count only if they are all. */
  onwardLinks(family: Family, device: string): Link[] {
    const links = this.links.filter((link) =>
      link.name !== device && link.name !== "lo" && link.isUp && this.routesVia(link, family).length > 0
    );
    const real = links.filter(({ name }) => !/^(docker\d+|br-[\da-f]{12}|virbr\d+|podman\d+)$/.test(name));
    return real.length > 0 ? real : links;
  }

  hasDefaultRoute(link: Link, family: Family): boolean {
    return this.routesVia(link, family).some(({ prefix }) => prefix.length === 0);
  }

  /** The links that the kernel picks for addresses in a prefix, routing rules included. */
  linksToward(prefix: Prefix): number[] {
    return samplesOf(prefix).flatMap((address) => {
      const route = lookUpRoute(address);
      return route instanceof Error || route.type !== RTN_UNICAST
        ? []
        : route.hops.map(({ device }) => device);
    });
  }
}
