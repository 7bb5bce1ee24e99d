// Plain routes look only at the destination. NAT44 picks its packets with nftables, and routes them by a mark.
import { systemCode } from "../../base/errors.ts";
import { ipv4Prefix } from "../../ip/prefix.ts";
import { Netlink } from "../../os/netlink.ts";
import { nftChain } from "../../os/nftables.ts";
import { addMarkRule, addUnusedAddress, deleteRule } from "../../os/policy_routing.ts";
import { addRoute, deleteRoute, type Route } from "../../os/rtnetlink.ts";
import { ensureSysctl } from "../../os/sysctl.ts";
import { numberOfDevice } from "../gateway/blackholes.ts";
import { checksReversePath } from "../gateway/device_sysctls.ts";
import { FirewallTable } from "../gateway/firewall_table.ts";
import type { Device } from "../gateway/gateway.ts";
import { ROUTER_IPV4 } from "../softwire/ce.ts";
import type { Selection } from "./selection.ts";

export class Steering {
  readonly #netlink = new Netlink();
  readonly #device: Device;
  /** Also the number of the routing table. */
  readonly #mark: number;
  readonly #tables: readonly FirewallTable[];
  /** Takes the marked packets while the device is down or gone. The main table would send them on untranslated. */
  readonly #blackhole: Route;

  constructor(device: Device) {
    this.#device = device;
    this.#tables = [new FirewallTable("ip", device.name), new FirewallTable("ip", device.name, "backstop")];
    this.#mark = numberOfDevice(device.name);
    this.#blackhole = { prefix: ipv4Prefix(0, 0), type: "blackhole", table: this.#mark, metric: 1 };
  }

  /** Undefined steers nothing. */
  set(selection: Selection | undefined): void {
    if (selection === undefined) return this.#clear();
    const { name, index } = this.#device;
    const requests = [
      addRoute({ prefix: ipv4Prefix(0, 0), device: index, table: this.#mark }),
      addRoute(this.#blackhole),
      addMarkRule(this.#mark),
    ];
    // Packets come out of the device with sources that are routed elsewhere. The loose check lets them
    // pass, but only on a device that has an address.
    if (checksReversePath()) {
      ensureSysctl(`ipv4/conf/${name}/rp_filter`, "2");
      requests.push(addUnusedAddress(index, ROUTER_IPV4));
    }
    for (const request of requests) {
      try {
        this.#netlink.request(request);
      } catch (error) {
        if (systemCode(error) !== "EEXIST") throw error;
      }
    }
    // Whichever table comes first marks the packet.
    const chain = (name: string, type: string, rules: readonly string[]): string =>
      nftChain(name, type, [`meta mark ${this.#mark} return`, ...rules]);
    const body = [
      `chain steer {\nmeta mark set ${this.#mark}\n}`,
      chain("arriving", "filter hook prerouting priority raw", selection.arriving),
      chain("own", "route hook output priority mangle", selection.own),
    ].join("\n");
    for (const table of this.#tables) table.set(body);
  }

  close(): void {
    this.#clear();
    this.#netlink.close();
  }

  #clear(): void {
    this.#netlink.requestEach(
      [deleteRule(addMarkRule(this.#mark)), deleteRoute(this.#blackhole)],
      (request) => request,
    );
    for (const table of this.#tables) table.set("");
  }
}
