// `xlat ce --uplink`: a DHCP client that starts, reloads and stops a CE.
import { setTimeout as sleep } from "node:timers/promises";
import type { Outcome } from "../../dhcp/client/client.ts";
import { CLIENT_COUNTERS } from "../../dhcp/client/counters.ts";
import { ClientDriver, type ClientSettings, TICK_MS } from "../../dhcp/client/driver.ts";
import { secondsUntil } from "../../dhcp/client/report.ts";
import { nameSoftwire, type Softwire } from "../../dhcp/client/softwire.ts";
import { contains, formatPrefix } from "../../ip/prefix.ts";
import { monotonicNow } from "../../os/clock.ts";
import type { Link } from "../../os/network_state.ts";
import { createTun } from "../../os/tun.ts";
import { PCP_COUNTERS } from "../../pcp/server/counters.ts";
import { refuseChanges, type Service } from "../../service/lifecycle.ts";
import { log } from "../../service/log.ts";
import { UndoList } from "../../service/undo_list.ts";
import { DEFAULT_TUNING } from "../config.ts";
import { XLAT_COUNTERS } from "../counters.ts";
import { Blackholes } from "../gateway/blackholes.ts";
import { ipv6MtuOf } from "../gateway/forwarding.ts";
import { causeAndRemedy } from "../gateway/upkeep.ts";
import type { RoutedCePlan } from "../softwire/ce_service.ts";
import { UplinkHost } from "./host.ts";
import { Router } from "./router.ts";

export interface Uplink {
  readonly client: ClientSettings;
  /** Whether it gives its leases back when it stops. */
  readonly releases: boolean;
  /** Throws if the settings rule this softwire out. */
  provision(
    softwire: Softwire,
    linkMtu: number,
  ): Pick<RoutedCePlan, "config" | "mtu" | "routes" | "modeDetails">;
}

/** Its own `config` is never used, and its `routes` are only those that the user adds. */
export type UplinkPlan = RoutedCePlan & { readonly uplink: Uplink };

/** How often it looks at the host, and how long it leaves a softwire that it could not set up. */
const [REVIEW_MS, PAUSE_AFTER_FAILURE_MS] = [1000, 5000];
/** How long `ready` waits for an uplink, and how long in all for a server. */
const [LINK_GRACE_MS, LONGEST_START_MS] = [3000, 8000];

/** Resolves once IPv4 works, or once it is plain that it will not soon. */
export function startUplinkCe(plan: UplinkPlan): Promise<Service<UplinkPlan>> {
  return UndoList.building(async (undo) => {
    // A missing privilege or a name in use should show now, and not when a server answers.
    createTun(plan.tun, 1).close();
    const driver = new ClientDriver(plan.uplink.client);
    undo.add(() => driver.close());
    const host = new UplinkHost();
    undo.add(() => host.close());
    const failure = Promise.withResolvers<Error>();
    const router = new Router(failure.resolve);
    const ce = new UplinkCe(plan, driver, host, router);
    undo.add(() => ce.stop());

    for (const started = monotonicNow();; await sleep(TICK_MS / 2)) {
      await ce.step();
      if (!ce.isPending || monotonicNow() - started > (driver.link ? LONGEST_START_MS : LINK_GRACE_MS)) break;
    }
    // No gateway has taken over what a killed run left, and the network may now have IPv4 of its own.
    if (!router.service) new Blackholes(plan.tun).close();
    let isRunning = true;
    const running = (async () => {
      for (; isRunning; await sleep(TICK_MS)) await ce.step();
    })().catch(failure.resolve);
    undo.add(() => {
      isRunning = false;
      return running;
    });

    return {
      kind: "xlat",
      name: plan.tun,
      counterDescriptions: {
        ...XLAT_COUNTERS.descriptions,
        ...plan.pcp && PCP_COUNTERS.descriptions,
        ...CLIENT_COUNTERS.descriptions,
      },
      failure: failure.promise,
      summary: () => `ce on ${plan.tun}, ${ce.summary()}`,
      details: () => ce.details(),
      counters: () => ({ ...router.counters(), ...CLIENT_COUNTERS.read([driver.counts]) }),
      tables: () => router.service?.tables?.() ?? {},
      reload: (next) => ce.reload(next),
      stop: () => undo.run(),
    };
  });
}

class UplinkCe {
  /** Whether the next answer may bring a softwire. */
  isPending = true;
  readonly #driver: ClientDriver;
  readonly #host: UplinkHost;
  readonly #router: Router;
  #plan: UplinkPlan;
  #softwire: Softwire | undefined;
  /** Why it does not translate. */
  #reason: string | undefined;
  /** What it last tried to set up, and when to try that again. */
  #tried: { readonly plan?: UplinkPlan; readonly name: string; readonly retryAt: number } = {
    name: "",
    retryAt: 0,
  };
  #mtu = DEFAULT_TUNING.ipv6Mtu;
  #nextReview = 0;
  #logged = { state: "", host: "" };

  constructor(plan: UplinkPlan, driver: ClientDriver, host: UplinkHost, router: Router) {
    this.#plan = plan;
    this.#driver = driver;
    this.#host = host;
    this.#router = router;
  }

  async step(): Promise<void> {
    const outcome = this.#driver.step();
    const [now, { link }] = [monotonicNow(), this.#driver];
    const isReview = now >= this.#nextReview;
    if (link && (isReview || !this.#softwire)) this.#readMtu(link);
    this.isPending = "reason" in outcome && outcome.pending;
    const name = "reason" in outcome ? outcome.reason : `${nameSoftwire(outcome)} ${this.#mtu}`;
    const isNew = name !== this.#tried.name || this.#plan !== this.#tried.plan || now >= this.#tried.retryAt;
    if (isNew) await this.#install(outcome, name);
    if (isNew || isReview) this.#reviewHost(now);
    const state = this.#reason ?? name;
    if (state !== this.#logged.state) log.info`${this.summary()}`;
    this.#logged.state = state;
  }

  /** It also asks the server again, so that a change there need not wait for the next renewal. */
  reload(next: UplinkPlan): void {
    const fixedOf = ({ tun, workers, pcp, uplink: { client } }: UplinkPlan): Record<string, unknown> => ({
      tun,
      workers,
      pcp: pcp ? "on" : "off",
      informationOnly: client.informationOnly,
      duid: client.duid?.toHex() ?? "the stored one",
    });
    const fixed = fixedOf(this.#plan);
    refuseChanges(fixed, fixedOf(next), Object.keys(fixed));
    if (this.#softwire && this.#router.service) {
      this.#router.reload(this.#provision(next, this.#softwire));
      this.#tried = { ...this.#tried, plan: next };
    }
    this.#plan = next;
    this.#driver.client.wishes = next.uplink.client;
    this.#driver.client.refresh(monotonicNow());
  }

  async stop(): Promise<void> {
    await this.#router.stop();
    if (this.#plan.uplink.releases) await this.#driver.release();
  }

  summary(): string {
    const { state, uplink, pd, pdSource } = this.details();
    const facts = Object.entries({ uplink, pd, pdSource, ...this.#router.plan?.modeDetails });
    return `${state}: ${this.#reason ?? facts.map((fact) => fact.join("=")).join(" ")}`;
  }

  /** The keys of the lease are always there, and null while they have no value. */
  details(): Record<string, unknown> {
    const { client: { delegation, ipv4 }, context } = this.#driver;
    const [own, now] = [this.#softwire?.own, monotonicNow()];
    const held = delegation?.lease?.prefixes.find(({ prefix }) => !own || contains(prefix, own.prefix));
    const pd = own?.prefix ?? held?.prefix;
    return {
      mode: "ce",
      state: this.#softwire ? "active" : "waiting",
      reason: this.#reason ?? null,
      uplink: this.#plan.uplink.client.link,
      pd: pd ? formatPrefix(pd) : null,
      pdSource: own?.source ?? (held ? "delegated" : null),
      dhcpState: delegation?.state ?? "information-only",
      leaseSeconds: held ? secondsUntil(held.validUntil, now) : null,
      ipv4LeaseState: ipv4?.state ?? null,
      ipv4LeaseSeconds: ipv4?.lease ? secondsUntil(ipv4.lease.validUntil, now) : null,
      duid: context.duid.toHex(),
      ...this.#router.service?.details(),
    };
  }

  /** It takes a descriptor, and the lack of one must not end the connection. */
  #readMtu({ name, mtu }: Link): void {
    try {
      this.#mtu = ipv6MtuOf(name, mtu);
    } catch (error) {
      log.debug`keeping the MTU: ${causeAndRemedy(error)}`;
    }
  }

  async #install(outcome: Outcome, name: string): Promise<void> {
    const plan = this.#plan;
    this.#tried = { plan, name, retryAt: Infinity };
    if ("reason" in outcome) return await this.#standDown(outcome.reason);
    try {
      await this.#router.follow(this.#provision(plan, outcome));
      [this.#softwire, this.#reason] = [outcome, undefined];
    } catch (error) {
      this.#tried = { plan, name, retryAt: monotonicNow() + PAUSE_AFTER_FAILURE_MS };
      await this.#standDown(causeAndRemedy(error));
    }
  }

  #standDown(reason: string): Promise<void> {
    [this.#softwire, this.#reason] = [undefined, reason];
    return this.#router.stop();
  }

  #provision(plan: UplinkPlan, softwire: Softwire): RoutedCePlan {
    const own = plan.uplink.provision(softwire, this.#mtu);
    return { ...plan, ...own, routes: plan.routes && [...own.routes ?? [], ...plan.routes] };
  }

  /** The usual failure is a link that went meanwhile, which the next review sees. */
  #reviewHost(now: number): void {
    this.#nextReview = now + REVIEW_MS;
    const { link: uplink, client } = this.#driver;
    const delegated = this.#plan.routes && client.delegation?.lease?.prefixes.map(({ prefix }) => prefix);
    let problem = "";
    try {
      this.#host.apply({ uplink, delegated: delegated ?? [] }, now);
    } catch (error) {
      problem = causeAndRemedy(error);
      if (problem !== this.#logged.host) log.warn`${problem}`;
    }
    this.#logged.host = problem;
  }
}
