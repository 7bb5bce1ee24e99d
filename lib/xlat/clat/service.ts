// A CLAT as a service. The device lasts throughout; all else is there only while it translates.
import { setTimeout as sleep } from "node:timers/promises";
import { formatIpv4, formatIpv6 } from "../../ip/address.ts";
import { formatPrefix, ipv6Prefix } from "../../ip/prefix.ts";
import { checkRawSockets } from "../../os/link_sockets.ts";
import { Netlink } from "../../os/netlink.ts";
import { readAddresses, readDefaultRoutes, readLinks } from "../../os/network_state.ts";
import { watchNetwork } from "../../os/network_watch.ts";
import { readResolvers } from "../../os/resolvers.ts";
import { setLinkGroup } from "../../os/rtnetlink.ts";
import { refuseChanges, type Service } from "../../service/lifecycle.ts";
import { log } from "../../service/log.ts";
import { NO_SYSCTLS } from "../../service/sysctl_journal.ts";
import { UndoList } from "../../service/undo_list.ts";
import { ipv6MtuOf, requireIpv6 } from "../gateway/forwarding.ts";
import { type Gateway, type GatewayPlan, startGateway } from "../gateway/gateway.ts";
import { causeAndRemedy } from "../gateway/upkeep.ts";
import { CLAT_COUNTERS } from "./counters.ts";
import { CLAT_GROUP } from "./firewall.ts";
import { type Attachment, ClatHostSetup } from "./host_setup.ts";
import { type Course, Navigator } from "./navigator.ts";
import type { Network } from "./network.ts";
import { type ClatSettings, configureClat, routeMtu } from "./settings.ts";

export type ClatPlan = GatewayPlan & { readonly settings: ClatSettings };

const TICK_MS = 100;
/** How often it looks at what the kernel announces no change of: sysctls and resolv.conf. */
const REVIEW_MS = 1000;
const PAUSE_AFTER_FAILURE_MS = 2000;
/** How long `ready` waits for an uplink and a prefix, and how long in all for an address. */
const [DISCOVERY_GRACE_MS, LONGEST_START_MS] = [3000, 15_000];

const idlePlan = (plan: ClatPlan): GatewayPlan => ({
  ...plan,
  config: configureClat(plan.settings),
  routes: undefined,
  planSysctls: NO_SYSCTLS,
});

/** Resolves once IPv4 works, or once it is plain that it will not soon. */
export function startClat(plan: ClatPlan): Promise<Service<ClatPlan>> {
  return UndoList.building(async (undo) => {
    const gateway = await startGateway(idlePlan(plan));
    undo.add(() => gateway.stop());
    requireIpv6();
    if (plan.settings.prefix === undefined) checkRawSockets();
    const netlink = new Netlink();
    undo.add(() => netlink.close());
    netlink.request(setLinkGroup(gateway.device.index, CLAT_GROUP));
    const clat = new Clat(gateway, netlink, plan);
    undo.add(() => clat.close());
    undo.add(watchNetwork(() => clat.noteChange()));

    for (const started = performance.now();; await sleep(TICK_MS / 2)) {
      clat.step();
      const patience = { active: 0, standby: 0, waiting: DISCOVERY_GRACE_MS, probing: LONGEST_START_MS };
      if (performance.now() - started >= patience[clat.state]) break;
    }
    const timer = setInterval(() => clat.tick(), TICK_MS);
    undo.add(() => clearInterval(timer));

    return {
      ...gateway,
      counterDescriptions: { ...gateway.counterDescriptions, ...CLAT_COUNTERS.descriptions },
      summary: () => `clat on ${plan.tun}, ${clat.summary()}`,
      details: () => clat.details(),
      counters: () => ({ ...gateway.counters(), ...CLAT_COUNTERS.read([clat.counts]) }),
      reload: (next) => clat.reload(next),
      stop: () => undo.run(),
    };
  });
}

class Clat {
  readonly counts = CLAT_COUNTERS.allocate();
  readonly #gateway: Gateway;
  readonly #netlink: Netlink;
  readonly #navigator: Navigator;
  readonly #host: ClatHostSetup;
  #plan: ClatPlan;
  #course: Course = { state: "waiting" };
  /** Undefined when it has to be read again. */
  #network: Network | undefined;
  #resolvers = readResolvers();
  #nextReview = 0;
  #resumeAt = 0;
  /** What the gateway was last given. */
  #installed: { readonly plan: ClatPlan; readonly mapping: string; readonly mtu?: number };
  #logged = "";

  constructor(gateway: Gateway, netlink: Netlink, plan: ClatPlan) {
    this.#gateway = gateway;
    this.#netlink = netlink;
    this.#plan = plan;
    this.#installed = { plan, mapping: "" };
    this.#navigator = new Navigator(
      netlink,
      gateway.device,
      (name) => this.counts[CLAT_COUNTERS.index[name]]++,
    );
    this.#host = new ClatHostSetup(netlink, gateway.device);
  }

  get state(): Course["state"] {
    return this.#course.state;
  }

  noteChange(): void {
    this.#network = undefined;
  }

  /** Brings the host in line with the plan and the network. */
  step(): void {
    const now = performance.now();
    const isReview = this.#network === undefined || now >= this.#nextReview;
    if (isReview) [this.#resolvers, this.#nextReview] = [readResolvers(), now + REVIEW_MS];
    const network = this.#network ??= {
      links: readLinks(this.#netlink),
      addresses: readAddresses(this.#netlink),
      ipv4Defaults: readDefaultRoutes(this.#netlink, 4),
      ipv6Defaults: readDefaultRoutes(this.#netlink, 6),
    };
    const course = this.#navigator.steer(
      this.#plan.settings,
      { ...network, resolvers: this.#resolvers },
      now,
    );
    if (isReview || course.state !== this.state || nameOf(course.attachment) !== this.#installed.mapping) {
      this.#install(course.attachment, network);
    }
    if (course.state === "standby") this.#host.endLanConnections();
    this.#report(course);
  }

  /** A step for a service that must go on. The usual failure is a link that went while it was being set up. */
  tick(): void {
    if (this.#network !== undefined && performance.now() < this.#resumeAt) return;
    try {
      this.step();
    } catch (error) {
      this.#report({
        ...this.#course,
        state: "waiting",
        reason: causeAndRemedy(error),
        attachment: undefined,
      });
      this.#resumeAt = performance.now() + PAUSE_AFTER_FAILURE_MS;
    }
  }

  reload(next: ClatPlan): void {
    const previous = this.#plan;
    refuseChanges(previous, next, ["tun", "workers"]);
    this.#plan = next;
    this.noteChange();
    try {
      this.step();
    } catch (error) {
      this.#plan = previous;
      this.noteChange();
      throw error;
    }
  }

  close(): void {
    this.#navigator.close();
    this.#host.undo();
  }

  summary(): string {
    const { state, reason } = this.#course;
    const { uplink, prefix, prefixSource, ipv4Addr, ipv6Addr, mtu } = this.details();
    const facts = Object.entries({ uplink, prefix, prefixSource, ipv4Addr, ipv6Addr, mtu });
    return `${state}: ${reason ?? facts.map((fact) => fact.join("=")).join(" ")}`;
  }

  /** Every key is always there, and null while it has no value. */
  details(): Record<string, unknown> {
    const { state, reason, uplink, found, attachment } = this.#course;
    const { datapath, workers, offloads } = this.#gateway.details();
    return {
      mode: "clat",
      state,
      reason: reason ?? null,
      uplink: uplink?.name ?? null,
      prefix: found ? formatPrefix(found.prefix) : null,
      prefixSource: found?.source ?? null,
      ipv4Addr: attachment ? formatIpv4(attachment.ipv4Address) : null,
      ipv6Addr: attachment ? formatIpv6(attachment.ipv6Address) : null,
      mtu: attachment ? this.#installed.mtu : null,
      datapath,
      workers,
      offloads,
    };
  }

  #install(attachment: Attachment | undefined, network: Network): void {
    const plan = this.#plan;
    const mapping = nameOf(attachment);
    const isSame = plan === this.#installed.plan && mapping === this.#installed.mapping;
    if (attachment === undefined) {
      this.#host.undo();
      if (!isSame) this.#gateway.reload(idlePlan(plan));
      this.#installed = { plan, mapping };
      return;
    }
    const uplinkMtu = ipv6MtuOf(attachment.uplink.name, attachment.uplinkMtu ?? Infinity);
    const config = configureClat(plan.settings, { ...attachment, uplinkMtu });
    const mtu = routeMtu(config);
    const isUp = network.links.some(({ index, isUp }) => isUp && index === this.#gateway.device.index);
    if (!isSame || mtu !== this.#installed.mtu || !isUp) {
      const routes = plan.routes && [ipv6Prefix(attachment.ipv6Address, 128), ...plan.routes];
      this.#gateway.reload({ ...plan, config, routes });
      if (mapping !== this.#installed.mapping) this.counts[CLAT_COUNTERS.index.activations]++;
      this.#installed = { plan, mapping, mtu };
    }
    this.#host.apply(attachment, network, plan.routes && mtu);
  }

  #report(course: Course): void {
    this.#course = course;
    const line = course.reason ?? `${this.#installed.mapping} ${this.#installed.mtu} ${course.found?.source}`;
    if (line !== this.#logged) log.info`${this.summary()}`;
    this.#logged = line;
  }
}

function nameOf(attachment: Attachment | undefined): string {
  if (attachment === undefined) return "";
  const { uplink, prefix, ipv4Address, ipv6Address } = attachment;
  return [uplink.index, prefix.address, prefix.length, ipv4Address, ipv6Address].join(" ");
}
