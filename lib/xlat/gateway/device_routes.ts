import { constants } from "node:os";
import { NatkitError } from "../../base/errors.ts";
import { formatPrefix, type Prefix } from "../../ip/prefix.ts";
import { SystemError } from "../../os/libc.ts";
import type { Netlink, Request } from "../../os/netlink.ts";
import { addRoute, deleteRoute } from "../../os/rtnetlink.ts";
import { difference, sortedSet } from "./prefix_sets.ts";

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
    const wanted = sortedSet([...traffic, ...own]);
    const added = new Set(difference(wanted, this.#installed));
    // Old routes are asked for again too: the kernel forgets them if the link goes down.
    const add = (prefix: Prefix): Request =>
      addRoute({ prefix, device }, own.includes(prefix) ? "last" : "alone");
    try {
      for (const [prefix, errno] of this.#netlink.requestEach(wanted, add)) {
        if (errno === constants.errno.EEXIST && !added.has(prefix)) continue;
        throw explainRefusal(prefix, new SystemError(errno));
      }
      changeOver();
    } catch (error) {
      this.#remove([...added]);
      throw error;
    }
    this.#remove(difference(this.#installed, wanted));
    this.#installed = wanted;
  }

  /** A request names our device, so it cannot remove anyone else's route. */
  #remove(prefixes: readonly Prefix[]): void {
    this.#netlink.requestEach(prefixes, (prefix) => deleteRoute({ prefix, device: this.#device }));
  }
}

function explainRefusal(prefix: Prefix, cause: SystemError): NatkitError {
  const text = formatPrefix(prefix);
  const remedy =
    `See "ip -${prefix.family} route show ${text}", or pass --no-routes and route the traffic yourself.`;
  return cause.code === "EEXIST"
    ? new NatkitError("in-use", `${text} is already routed to another device`, remedy, { cause })
    : new NatkitError("failed", `cannot add a route to ${text}: ${cause.message}`, remedy, { cause });
}
