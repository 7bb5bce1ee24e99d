// What a CLAT that is translating needs of its host, besides the device.
import { messageOf } from "../../base/errors.ts";
import type { Ipv4 } from "../../ip/address.ts";
import { ipv4Prefix } from "../../ip/prefix.ts";
import { isForwardableIpv4 } from "../../ip/special_addresses.ts";
import { Conntrack } from "../../os/conntrack.ts";
import type { Netlink } from "../../os/netlink.ts";
import type { Link } from "../../os/network_state.ts";
import { addAddress, deleteAddress, type Route } from "../../os/rtnetlink.ts";
import { openRunDirectory } from "../../service/directories.ts";
import { log } from "../../service/log.ts";
import { changedSysctls, changeSysctls } from "../../service/sysctl_journal.ts";
import { FirewallTable } from "../gateway/firewall_table.ts";
import { type ClatLinks, linksOpenedForClat, planClatForwarding } from "../gateway/forwarding.ts";
import type { Device } from "../gateway/gateway.ts";
import { HeldSysctls } from "../gateway/held_sysctls.ts";
import { KernelItems, proxyItem, routeItem } from "../gateway/kernel_items.ts";
import { confinementRules, sharingRules } from "./firewall.ts";
import type { Network } from "./network.ts";
import type { Mapping } from "./settings.ts";

/** Behind the default routes of VPNs, and before the one that comes with a link-local address. */
const ROUTE_METRIC = 1000;

export interface Attachment extends Mapping {
  readonly uplink: Link;
  /** The link whose neighbours ask for the IPv6 address. */
  readonly proxyLink: Link | undefined;
}

export class ClatHostSetup {
  readonly #items: KernelItems;
  readonly #device: Device;
  readonly #sysctls = new HeldSysctls();
  #links = "";
  readonly #table: FirewallTable;
  /** After SIGKILL the host goes on forwarding, so the confinement must stay too. */
  readonly #backstop: FirewallTable;
  #rules = "";
  /** The address that a LAN's connections were last hidden behind. */
  #shared: Ipv4 | undefined;

  constructor(netlink: Netlink, device: Device) {
    this.#items = new KernelItems(netlink, "CLAT");
    this.#device = device;
    this.#table = new FirewallTable("inet", device.name);
    this.#backstop = new FirewallTable("inet", device.name, "backstop");
    // Puts back what a killed run left on, unless another service needs it.
    changeSysctls(openRunDirectory(), () => ({ apply: [], restore: [] }))();
    try {
      this.#backstop.set("");
    } catch (error) {
      log.debug`no rules of an earlier run were removed: ${messageOf(error)}`;
    }
  }

  /** Makes the host fit, and repairs what others have undone since. Without `mtu` it installs no route. */
  apply(attachment: Attachment, network: Network, mtu: number | undefined): void {
    const { uplink, proxyLink, ipv4Address, ipv6Address } = attachment;
    const { name: tun, index } = this.#device;
    this.#setSysctls({ tun, uplink: uplink.name, proxy: proxyLink?.name });
    const opened = linksOpenedForClat(changedSysctls(openRunDirectory()));
    // A host with no other IPv4 address has no LAN either, and is spared connection tracking.
    const isShared = network.addresses.some(({ address, device }) =>
      typeof address === "number" && device !== index && isForwardableIpv4(address)
    );
    this.#setRules(confinementRules(opened), isShared ? sharingRules(tun, ipv4Address) : "");
    if (ipv4Address !== this.#shared) this.endLanConnections();
    if (isShared) this.#shared = ipv4Address;

    const items = [{
      add: addAddress(index, ipv4Address, 32),
      remove: deleteAddress(index, ipv4Address, 32),
    }];
    if (proxyLink) items.push(proxyItem(proxyLink.index, ipv6Address));
    if (mtu !== undefined) {
      const everything: Route = { prefix: ipv4Prefix(0, 0), device: index, metric: ROUTE_METRIC, mtu };
      items.push(...[...routeToNat64(attachment, network), everything].map(routeItem));
    }
    this.#items.set(items);
  }

  undo(): void {
    this.#items.set([]);
    this.#sysctls.release();
    this.#setRules("", "");
  }

  /** For when they cannot resume. They would go on leaving from an address that is no longer ours, and hang. */
  endLanConnections(): void {
    const shared = this.#shared;
    if (shared === undefined) return;
    this.#shared = undefined;
    let conntrack: Conntrack | undefined;
    try {
      conntrack = new Conntrack();
      for (const flow of conntrack.list(4)) {
        if (flow.reply.destination.address === shared && flow.original.source.address !== shared) {
          conntrack.forget(flow);
        }
      }
    } catch (error) {
      log.warn`the LAN's connections through the CLAT are left to time out: ${messageOf(error)}`;
    } finally {
      conntrack?.close();
    }
  }

  #setSysctls(links: ClatLinks): void {
    const name = JSON.stringify(links);
    if (name !== this.#links) this.#sysctls.release();
    this.#links = name;
    this.#sysctls.ensure(() => planClatForwarding(links));
  }

  /** The host's own IPv4 works without these rules, so a system that lacks nftables only gets a warning. */
  #setRules(confinement: string, sharing: string): void {
    const rules = `${confinement}\n${sharing}`.trim();
    if (rules === this.#rules) return;
    this.#rules = rules;
    try {
      this.#table.set(rules);
      this.#backstop.set(confinement);
    } catch (error) {
      log.warn`without nftables, no LAN is served and forwarding is not confined to the CLAT: ${
        messageOf(error)
      }`;
    }
  }
}

/** A prefix belongs to the link it was learnt on (RFC 8781), even if IPv6 prefers another. */
function routeToNat64({ uplink, prefix, ipv6Address }: Attachment, { ipv6Defaults }: Network): Route[] {
  const hops = ipv6Defaults.flatMap(({ hops }) => hops);
  const hop = hops.find(({ device }) => device === uplink.index) ??
    (uplink.hasNeighbours ? undefined : { device: uplink.index });
  const isOnlyWay = hops.length > 0 && hops.every(({ device }) => device === uplink.index);
  return hop === undefined || isOnlyWay ? [] : [{ ...hop, prefix, from: ipv6Address }];
}
