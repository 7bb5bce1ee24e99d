// What a CE that configures itself needs of its host, besides what every CE does.
import type { Ipv6Prefix } from "../../ip/prefix.ts";
import { NeighbourSocket } from "../../os/link_sockets.ts";
import { Netlink } from "../../os/netlink.ts";
import { type Link, readDefaultRoutes } from "../../os/network_state.ts";
import { watchNetwork } from "../../os/network_watch.ts";
import { readSysctl } from "../../os/sysctl.ts";
import type { Sysctl } from "../../service/sysctl_journal.ts";
import { ALL_ROUTERS, ROUTER_ADVERTISEMENT, ROUTER_SOLICITATION } from "../clat/advertisement.ts";
import { Solicitor } from "../clat/solicitor.ts";
import { planForwarding } from "../gateway/forwarding.ts";
import { HeldSysctls } from "../gateway/held_sysctls.ts";
import { KernelItems, routeItem } from "../gateway/kernel_items.ts";

/** Behind any route that somebody gives a part or the whole of the prefix. */
const LAST_METRIC = 0x7fff_ffff;

export interface Needs {
  readonly uplink: Link | undefined;
  /** The delegated prefixes, where it installs routes. */
  readonly delegated: readonly Ipv6Prefix[];
}

export class UplinkHost {
  readonly #netlink = new Netlink();
  readonly #items = new KernelItems(this.#netlink, "CE");
  readonly #sysctls = new HeldSysctls();
  readonly #stopWatching: () => void;
  #solicitor: Solicitor | undefined;
  /** The links that have an IPv6 default route. Finding them takes the whole table, so it waits for a change. */
  #routed: readonly number[] | undefined;

  constructor() {
    // Forwarding stays on between leases, for the LAN's IPv6.
    this.#sysctls.ensure(planForwarding);
    this.#stopWatching = watchNetwork(() => this.#routed = undefined);
  }

  /** Makes the host fit, and repairs what a link that went down took with it. */
  apply({ uplink, delegated }: Needs, now: number): void {
    // RFC 7084 WPD-5: else the unused part of a prefix would bounce between this router and the provider's.
    const items = delegated.map((prefix) => routeItem({ prefix, metric: LAST_METRIC, type: "unreachable" }));
    this.#items.set(items);
    if (uplink && !this.#hasDefaultRoute(uplink)) this.#seekRouter(uplink, now);
    else this.#solicitor = undefined;
  }

  close(): void {
    this.#stopWatching();
    this.#items.set([]);
    this.#sysctls.release();
    this.#netlink.close();
  }

  #hasDefaultRoute({ index }: Link): boolean {
    this.#routed ??= readDefaultRoutes(this.#netlink, 6).flatMap(({ hops }) =>
      hops.map(({ device }) => device)
    );
    return this.#routed.includes(index);
  }

  /** DHCPv6 gives no route, and a host that was forwarding already has been ignoring advertisements. */
  #seekRouter({ name }: Link, now: number): void {
    const key = `ipv6/conf/${name}/accept_ra`;
    const apply: Sysctl[] = readSysctl(key) === "1" ? [[key, "2"]] : [];
    this.#sysctls.ensure(() => ({ apply, restore: [key] }));
    (this.#solicitor ??= new Solicitor()).solicit(now, () => {
      const socket = new NeighbourSocket(name, ROUTER_ADVERTISEMENT);
      const wasSent = socket.send(ROUTER_SOLICITATION, ALL_ROUTERS);
      socket.close();
      return wasSent;
    });
  }
}
