// Routes to the prefixes that are delegated to clients on this host's own links.
import { formatPrefix } from "../../ip/prefix.ts";
import { SystemError } from "../../os/libc.ts";
import { type Netlink, NLM_F_CREATE, NLM_F_REPLACE } from "../../os/netlink.ts";
import { addRoute, deleteRoute, type Route } from "../../os/rtnetlink.ts";
import { log } from "../../service/log.ts";
import { RateLimit } from "../../service/rate_limit.ts";
import { Count } from "./counters.ts";
import type { Lease } from "./lease.ts";

/** A metric of their own lets them replace what a killed server left, and nobody else's routes. */
const METRIC = 547;

export class DelegatedRoutes {
  readonly #netlink: Netlink;
  readonly #counts: Float64Array;
  readonly #byClient = new Map<string, Route>();
  readonly #warnings = new RateLimit(1);
  #devices: ReadonlyMap<string, number> = new Map();

  constructor(netlink: Netlink, counts: Float64Array) {
    this.#netlink = netlink;
    this.#counts = counts;
  }

  /** Routes exactly those of these leases that are on these links, which are given by name and index. */
  reset(leases: readonly Lease[], devices: ReadonlyMap<string, number>): void {
    this.#devices = devices;
    const clients = new Set(leases.map(({ client }) => client));
    const stale = [...this.#byClient].filter(([client]) => !clients.has(client));
    for (const [client] of stale) this.#byClient.delete(client);
    this.#netlink.requestEach(stale, ([, route]) => deleteRoute(route));
    this.update(leases);
  }

  /** Follows leases that have changed. The route of one that ended is removed even if a killed server added it. */
  update(leases: readonly Lease[]): void {
    const [stale, wanted]: Route[][] = [[], []];
    for (const lease of leases.filter(({ holding }) => holding.family === 6)) {
      const [old, route] = [this.#byClient.get(lease.client), this.#routeOf(lease)];
      if (old && old.prefix.address !== route?.prefix.address) stale.push(old);
      if (route) (lease.state === "bound" ? wanted : stale).push(route);
      if (route && lease.state === "bound") this.#byClient.set(lease.client, route);
      else this.#byClient.delete(lease.client);
    }
    this.#netlink.requestEach(stale, deleteRoute);
    const refused = this.#netlink.requestEach(
      wanted,
      (route) => ({ ...addRoute(route), flags: NLM_F_CREATE | NLM_F_REPLACE }),
    );
    for (const [{ prefix }, errno] of refused) {
      this.#counts[Count.routeFailures]++;
      if (!this.#warnings.allows(performance.now())) continue;
      log.warn`cannot add a route to ${formatPrefix(prefix)}: ${new SystemError(errno).message}`;
    }
  }

  #routeOf({ holding, link = "", peer }: Lease): Route | undefined {
    const device = this.#devices.get(link);
    return device === undefined || holding.family === 4
      ? undefined
      : { prefix: holding, device, gateway: peer, metric: METRIC };
  }
}
