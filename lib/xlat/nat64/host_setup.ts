// What a NAT64 needs of its host besides a device and routes.
import { invalidInput } from "../../base/errors.ts";
import { formatIpv4, type Ipv4 } from "../../ip/address.ts";
import { contains, ipv4Prefix } from "../../ip/prefix.ts";
import { Netlink, withNetlink } from "../../os/netlink.ts";
import { readAddresses, readLinks, readUplinks } from "../../os/network_state.ts";
import { addProxyNeighbour, deleteProxyNeighbour } from "../../os/rtnetlink.ts";
import { log } from "../../service/log.ts";
import { FirewallTable } from "../gateway/firewall_table.ts";
import type { HostSetup } from "../gateway/gateway.ts";
import { guardRules, masqueradeRules, REFUSED_COUNTER } from "./firewall.ts";
import type { Nat64Settings } from "./settings.ts";

export interface Nat64Host {
  readonly tun: string;
  readonly settings: Nat64Settings;
  /** When empty, the links that have a default route. */
  readonly uplinks: readonly string[];
}

/** The host answers ARP for a pool of up to this prefix length that lies in one of its subnets. */
const SHORTEST_PROXIED = 20;

type Proxy = readonly [device: number, address: Ipv4];

/** Throws if the host has a pool address itself, since the kernel would then keep its packets. */
export function checkHost({ settings: { pool }, uplinks }: Nat64Host): void {
  const [links, addresses] = withNetlink((netlink) => [readLinks(netlink), readAddresses(netlink)] as const);
  for (const name of uplinks.filter((name) => !links.some((link) => link.name === name))) {
    log.warn`there is no link named ${name} yet; if that is a mistake, the real uplink is not guarded`;
  }
  for (const { address } of addresses) {
    if (
      typeof address !== "number" || !pool.some(({ prefix }) => contains(prefix, ipv4Prefix(address, 32)))
    ) continue;
    throw invalidInput(
      `the pool holds ${formatIpv4(address)}, which is this host's own address`,
      "Leave --pool out to share the host's address, or give a pool of other addresses.",
    );
  }
}

export class Nat64HostSetup implements HostSetup<Nat64Host> {
  uplinks: readonly string[] = [];
  readonly #netlink = new Netlink();
  readonly #guard: FirewallTable;
  readonly #masquerade: FirewallTable;
  #routedBy: readonly string[] = [];
  #proxies: readonly Proxy[] = [];
  #refusedEarlier = 0;

  constructor(tun: string) {
    this.#guard = new FirewallTable("ip6", tun);
    this.#masquerade = new FirewallTable("ip", tun);
  }

  /** IPv6 packets from the uplink side. */
  get refused(): number {
    return this.#refusedEarlier + this.#guard.counted(REFUSED_COUNTER);
  }

  apply({ tun, settings, uplinks: named }: Nat64Host): void {
    const uplinks = [...new Set(named.length > 0 ? named : this.#findUplinks(tun))].filter((name) =>
      name !== tun
    ).sort();
    const guard = guardRules(tun, uplinks, settings);
    if (guard !== this.#guard.body) {
      const { refused } = this;
      this.#guard.set(guard);
      this.#refusedEarlier = refused;
      if (uplinks.length > 0) log.debug`the uplink side is ${uplinks.join(", ")}`;
      else log.warn`no link has a default route, so none counts as the uplink yet; --uplink names one`;
    }
    this.uplinks = uplinks;
    this.#masquerade.set(settings.pool.length === 0 ? masqueradeRules(tun, settings) : "");
    this.#setProxies(this.#onLinkAddresses(settings));
  }

  undo(): void {
    this.#setProxies([]);
    this.#netlink.close();
    this.#masquerade.set("");
    this.#guard.set("");
  }

  /** An uplink that goes down loses its routes, and must not come back unguarded. */
  #findUplinks(tun: string): readonly string[] {
    const found = ([4, 6] as const).flatMap((family) => readUplinks(this.#netlink, family))
      .map(({ name }) => name).filter((name) => name !== tun);
    return found.length > 0 ? this.#routedBy = found : this.#routedBy;
  }

  #onLinkAddresses({ pool }: Nat64Settings): Proxy[] {
    const own = readAddresses(this.#netlink);
    return pool.filter(({ prefix }) => prefix.length >= SHORTEST_PROXIED).flatMap(({ prefix }) =>
      own.filter(({ subnet }) => contains(subnet, prefix)).flatMap(({ device }) =>
        Array.from({ length: 2 ** (32 - prefix.length) }, (_, host): Proxy => [device, prefix.address + host])
      )
    );
  }

  /** All are asked for again, since the kernel forgets them when a link goes down. */
  #setProxies(wanted: readonly Proxy[]): void {
    const names = new Set(wanted.map(String));
    const stale = this.#proxies.filter((proxy) => !names.has(String(proxy)));
    this.#netlink.requestEach(stale, (proxy) => deleteProxyNeighbour(...proxy));
    const refused = this.#netlink.requestEach(wanted, (proxy) => addProxyNeighbour(...proxy));
    if (refused.size > 0) log.warn`the kernel will not answer ARP for ${refused.size} pool addresses`;
    this.#proxies = wanted;
  }
}
