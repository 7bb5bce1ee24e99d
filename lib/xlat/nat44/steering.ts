// Plain routes look only at the destination. NAT44 picks its packets with nftables, and routes them by a mark.
import { crc32 } from "node:zlib";
import { systemCode } from "../../base/errors.ts";
import { formatIpv4, type Ipv4 } from "../../ip/address.ts";
import { formatPrefix, ipv4Prefix } from "../../ip/prefix.ts";
import type { Nat44Rule } from "../../map/nat44.ts";
import { Netlink } from "../../os/netlink.ts";
import { nftChain, nftString } from "../../os/nftables.ts";
import { addMarkRule, addUnusedAddress, deleteRule } from "../../os/policy_routing.ts";
import { addRoute, deleteRoute, type Route } from "../../os/rtnetlink.ts";
import { ensureSysctl } from "../../os/sysctl.ts";
import type { SysctlChange } from "../../service/sysctl_journal.ts";
import { FirewallTable } from "../gateway/firewall_table.ts";
import { checksReversePath, planForwarding } from "../gateway/forwarding.ts";
import type { Device } from "../gateway/gateway.ts";
import { ROUTER_IPV4 } from "../softwire/ce.ts";
import { CPE_STAND_IN } from "./cpe.ts";

/** The rules of the two chains, in which `STEER` sends a packet into the device. */
export interface Selection {
  readonly arriving: readonly string[];
  readonly own: readonly string[];
}

const STEER = "goto steer";

/** The device: what subscribers send out, and ICMP errors about what was sent in to them. */
export function selectForDevice(tun: string, rules: readonly Nat44Rule[]): Selection {
  const internal = `{ ${rules.map((rule) => formatPrefix(rule.internal)).join(", ")} }`;
  const numbers = rules.map(({ internal: { address, length } }) =>
    `${address}-${address + 2 ** (32 - length) - 1}`
  );
  const common = [
    `ip daddr ${internal} return`,
    "fib daddr type != unicast return",
    // The destination of the quoted packet.
    `icmp type { 3, 11, 12 } @th,192,32 { ${numbers.join(", ")} } ${STEER}`,
  ];
  return {
    arriving: [`iifname ${nftString(tun)} return`, ...common, `ip saddr ${internal} ${STEER}`],
    own: common,
  };
}

/** The customer's router: all that leaves or enters by its uplink, but for the DHCP that keeps its address. */
export function selectForCpe(tun: string, uplink: string, address: Ipv4): Selection {
  const [wan, own] = [nftString(uplink), formatIpv4(address)];
  const divert = `ip daddr set ${formatIpv4(CPE_STAND_IN)} ${STEER}`;
  return {
    arriving: [
      `iifname ${wan} udp sport 67 udp dport 68 ip frag-off & 0x1fff == 0 return`,
      `iifname ${wan} ip daddr ${own} ${divert}`,
      `iifname ${wan} return`,
      `iifname ${nftString(tun)} ip saddr ${own} return`,
      `fib daddr type unicast fib daddr oifname ${wan} ${STEER}`,
    ],
    own: [
      "udp sport 68 udp dport 67 return",
      // The host's own error about a packet that has been through the NAPT.
      `ip daddr ${own} icmp type . icmp code { 3 . 4, 11 . 0 } ${divert}`,
      `oifname ${wan} fib daddr type unicast ${STEER}`,
    ],
  };
}

export function planIpv4Forwarding(): SysctlChange {
  const { apply, restore } = planForwarding();
  const isIpv4 = (key: string): boolean => key.startsWith("ipv4/");
  return { apply: apply.filter(([key]) => isIpv4(key)), restore: restore.filter(isIpv4) };
}

export class Steering {
  readonly #netlink = new Netlink();
  readonly #device: Device;
  /** Also the number of the routing table. It follows from the name, so a run replaces a killed one's rule. */
  readonly #mark: number;
  readonly #tables: readonly FirewallTable[];
  /** Takes the marked packets while the device is down or gone. The main table would send them on untranslated. */
  readonly #blackhole: Route;

  constructor(device: Device) {
    this.#device = device;
    this.#tables = [new FirewallTable("ip", device.name), new FirewallTable("ip", device.name, "backstop")];
    this.#mark = 0x44000000 | (crc32(device.name) & 0xffffff);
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
