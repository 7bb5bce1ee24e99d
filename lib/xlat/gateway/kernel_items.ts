// Addresses, routes and neighbour entries that a mode keeps in the kernel, and that do not all go with its device.
import { constants } from "node:os";
import { NatkitError } from "../../base/errors.ts";
import type { Ipv6 } from "../../ip/address.ts";
import { SystemError } from "../../os/libc.ts";
import type { Netlink, Request } from "../../os/netlink.ts";
import {
  addProxyNeighbour,
  addRoute,
  deleteProxyNeighbour,
  deleteRoute,
  type Route,
} from "../../os/rtnetlink.ts";

export interface Item {
  readonly add: Request;
  readonly remove: Request;
}

export function routeItem(route: Route): Item {
  return { add: addRoute(route, "last"), remove: deleteRoute(route) };
}

export function proxyItem(link: number, address: Ipv6): Item {
  return { add: addProxyNeighbour(link, address), remove: deleteProxyNeighbour(link, address) };
}

const nameOf = ({ add }: Item): string => add.parts.map((part) => part.toHex()).join();

export class KernelItems {
  readonly #netlink: Netlink;
  readonly #owner: string;
  #items: readonly Item[] = [];

  /** `owner` is the mode's name in messages. */
  constructor(netlink: Netlink, owner: string) {
    this.#netlink = netlink;
    this.#owner = owner;
  }

  /** Removes those no longer wanted, and adds the wanted again in case others have removed them. */
  set(wanted: readonly Item[]): void {
    const names = wanted.map(nameOf);
    this.#netlink.requestEach(
      this.#items.filter((item) => !names.includes(nameOf(item))),
      ({ remove }) => remove,
    );
    this.#items = wanted;
    for (const errno of this.#netlink.requestEach(wanted, ({ add }) => add).values()) {
      if (errno === constants.errno.EEXIST) continue;
      const message = `the kernel refused the ${this.#owner}'s address or route: ${
        new SystemError(errno).message
      }`;
      throw new NatkitError("failed", message, "See the kernel's log, or pass --no-routes.");
    }
  }
}
