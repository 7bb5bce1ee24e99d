import type { Ipv6 } from "../../ip/address.ts";
import { contains, ipv6Prefix } from "../../ip/prefix.ts";
import { Netlink } from "../../os/netlink.ts";
import { readAddresses, readLinks } from "../../os/network_state.ts";
import { planClatForwarding } from "../gateway/forwarding.ts";
import { HeldSysctls } from "../gateway/held_sysctls.ts";
import { KernelItems, proxyItem } from "../gateway/kernel_items.ts";

/** Answers neighbour solicitations for a CE's address, where its prefix is on a link rather than routed to it. */
export class NeighbourProxy {
  readonly #netlink = new Netlink();
  readonly #items = new KernelItems(this.#netlink, "CE");
  readonly #sysctls = new HeldSysctls();
  readonly #tun: string;

  constructor(tun: string) {
    this.#tun = tun;
  }

  set(address: Ipv6): void {
    const homes = readAddresses(this.#netlink).filter(({ subnet }) =>
      contains(subnet, ipv6Prefix(address, 128))
    );
    const links = readLinks(this.#netlink).filter(({ index, hasNeighbours }) =>
      hasNeighbours && homes.some(({ device }) => device === index)
    );
    for (const { name } of links) {
      this.#sysctls.ensure(() => planClatForwarding({ tun: this.#tun, uplink: name, proxy: name }));
    }
    this.#items.set(links.map(({ index }) => proxyItem(index, address)));
  }

  close(): void {
    this.#items.set([]);
    this.#sysctls.release();
    this.#netlink.close();
  }
}
