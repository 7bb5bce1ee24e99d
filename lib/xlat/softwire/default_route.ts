// A CE's own IPv4 address, and the default route that brings it the traffic of its LAN and of itself.
import { constants } from "node:os";
import { NatkitError, systemCode } from "../../base/errors.ts";
import type { Ipv4 } from "../../ip/address.ts";
import { contains, type Ipv4Prefix, ipv4Prefix } from "../../ip/prefix.ts";
import { Netlink } from "../../os/netlink.ts";
import { readAddresses, readDefaultRoutes } from "../../os/network_state.ts";
import { addAddress, addRoute, deleteAddress, deleteRoute, type Route } from "../../os/rtnetlink.ts";
import type { ShareRules } from "./share.ts";

export const EVERYTHING: Ipv4Prefix = ipv4Prefix(0, 0);

/** The kernel removes both with the device. */
export class DefaultRoute {
  readonly #netlink = new Netlink();
  readonly #device: number;
  #installed: Route | undefined;

  constructor(device: number) {
    this.#device = device;
  }

  /** `mtu` is undefined to have no route. */
  set({ prefix, napt, routerAddress }: ShareRules, mtu: number | undefined): void {
    const [netlink, device] = [this.#netlink, this.#device];
    const addresses = readAddresses(netlink).flatMap(({ address, device }) =>
      typeof address === "number" ? [{ address, device }] : []
    );
    const own = addresses.filter((found) => found.device === device).map(({ address }) => address);
    // Without NAPT the router sends from a public address: one that it has on its LAN, if there is one.
    const onLan = napt
      ? undefined
      : addresses.find((found) => found.device !== device && contains(prefix, ipv4Prefix(found.address, 32)))
        ?.address;
    const wanted = napt
      ? routerAddress
      : onLan === undefined && mtu !== undefined
      ? prefix.address
      : undefined;
    if (wanted !== undefined && !own.includes(wanted)) netlink.request(addAddress(device, wanted, 32));
    if (mtu !== undefined) this.#install(mtu, wanted ?? onLan);
    else if (this.#installed) {
      this.#installed = undefined;
      netlink.requestEach([EVERYTHING], (prefix) => deleteRoute({ prefix, device }));
    }
    netlink.requestEach(
      own.filter((address) => address !== wanted),
      (stale) => deleteAddress(device, stale, 32),
    );
  }

  close(): void {
    this.#netlink.close();
  }

  /** The table may be large, so it is read only if the route has gone or somebody has adjusted it. */
  #kernelHas(route: Route): boolean {
    const errno = this.#netlink.requestEach([route], () => addRoute(route, "nowhere")).get(route);
    return errno === constants.errno.EEXIST ||
      readDefaultRoutes(this.#netlink, 4).some(({ hops }) =>
        hops.some(({ device }) => device === route.device)
      );
  }

  #install(mtu: number, source: Ipv4 | undefined): void {
    const route = { prefix: EVERYTHING, device: this.#device, mtu, source };
    // The kernel drops it with its source or when the device goes down, and a route put in its place is not ours.
    const present = this.#installed && this.#kernelHas(this.#installed) ? this.#installed : undefined;
    if (present?.mtu === mtu && present.source === source) return;
    try {
      this.#netlink.request(addRoute(route, present ? "instead" : "alone"));
      this.#installed = route;
    } catch (cause) {
      if (systemCode(cause) !== "EEXIST") throw cause;
      throw new NatkitError(
        "in-use",
        "this host already has an IPv4 default route",
        'Remove it or give it a metric (see "ip route"), or pass --no-routes and route the traffic yourself.',
        { cause },
      );
    }
  }
}
