import { constants } from "node:os";
import { NatkitError } from "../../base/errors.ts";
import { comparePrefixes, formatPrefix, type Prefix } from "../../ip/prefix.ts";
import { SystemError } from "../../os/libc.ts";
import type { Netlink, Request } from "../../os/netlink.ts";
import { addRoute, deleteRoute } from "../../os/rtnetlink.ts";

export interface WantedRoutes {
  /** The traffic to translate. Another device's route to one of these is an error. */
  readonly traffic: readonly Prefix[];
  /** The translator's own addresses, which by default every translator on a host has in common. */
  readonly own: readonly Prefix[];
}

/** The routes into one device. The kernel removes them with the device. */
export class DeviceRoutes {
  readonly #netlink: Netlink;
  readonly #device: number;
  /** Sorted, so that two large sets are compared without an index over either. */
  #installed: readonly Prefix[] = [];

  constructor(netlink: Netlink, device: number) {
    this.#netlink = netlink;
    this.#device = device;
  }

  get count(): number {
    return this.#installed.length;
  }

  /**
   * Adds the wanted routes, calls `changeOver`, and removes the routes no longer wanted, so that traffic
   * which both settings serve never lacks a route. If a route is refused or `changeOver` throws, nothing changes.
   */
  replace({ traffic, own }: WantedRoutes, changeOver: () => void): void {
    const device = this.#device;
    const wanted = [...traffic, ...own].sort(comparePrefixes).filter((prefix, index, all) =>
      index === 0 || comparePrefixes(all[index - 1], prefix) !== 0
    );
    const isNew = (prefix: Prefix): boolean => !includes(this.#installed, prefix);
    // Old routes are asked for again too: the kernel forgets them if the link goes down.
    const add = (prefix: Prefix): Request => addRoute({ prefix, device }, !own.includes(prefix));
    try {
      for (const [prefix, errno] of this.#netlink.requestEach(wanted, add)) {
        if (errno === constants.errno.EEXIST && !isNew(prefix)) continue;
        throw explainRefusal(prefix, new SystemError(errno));
      }
      changeOver();
    } catch (error) {
      this.#remove(wanted.filter(isNew));
      throw error;
    }
    this.#remove(this.#installed.filter((prefix) => !includes(wanted, prefix)));
    this.#installed = wanted;
  }

  /** A request names our device, so it cannot remove anyone else's route. */
  #remove(prefixes: readonly Prefix[]): void {
    this.#netlink.requestEach(prefixes, (prefix) => deleteRoute({ prefix, device: this.#device }));
  }
}

function includes(sorted: readonly Prefix[], prefix: Prefix): boolean {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (comparePrefixes(sorted[middle], prefix) < 0) low = middle + 1;
    else high = middle;
  }
  return low < sorted.length && comparePrefixes(sorted[low], prefix) === 0;
}

function explainRefusal(prefix: Prefix, cause: SystemError): NatkitError {
  const text = formatPrefix(prefix);
  const remedy =
    `See "ip -${prefix.family} route show ${text}", or pass --no-routes and route the traffic yourself.`;
  return cause.code === "EEXIST"
    ? new NatkitError("in-use", `${text} is already routed to another device`, remedy, { cause })
    : new NatkitError("failed", `cannot add a route to ${text}: ${cause.message}`, remedy, { cause });
}
