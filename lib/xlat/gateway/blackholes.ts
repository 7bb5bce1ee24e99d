// A killed translator's routes go with its device, but the host still forwards. Each route therefore has a
// blackhole behind it, or its traffic would leave untranslated by a default route.
import { constants } from "node:os";
import { crc32 } from "node:zlib";
import type { Prefix } from "../../ip/prefix.ts";
import { SystemError } from "../../os/libc.ts";
import { Netlink } from "../../os/netlink.ts";
import { readRoutesOf } from "../../os/network_state.ts";
import { addRoute, deleteRoute, type Route, RT_TABLE_MAIN } from "../../os/rtnetlink.ts";
import { log } from "../../service/log.ts";
import { difference, sortedSet } from "./prefix_sets.ts";

/** Tells them from all other routes, as in "ip route show proto 164". */
const PROTOCOL = 164;
/** Before any other default route that can stand beside the device's. */
const DEFAULT_ROUTE_METRIC = 1;

/** A large number that follows from a device's name, by which a run finds what a killed one left. */
export const numberOfDevice = (tun: string): number => 0x44000000 | (crc32(tun) & 0xffffff);

export class Blackholes {
  readonly #netlink = new Netlink({ filtersDumps: true });
  /** Behind anyone else's route to the same prefix. */
  readonly #metric: number;
  #installed: readonly Prefix[];

  /** The caller must hold the device, since it takes over whatever was left under that name. */
  constructor(tun: string) {
    this.#metric = numberOfDevice(tun);
    const found = ([4, 6] as const).flatMap((family) => readRoutesOf(this.#netlink, family, PROTOCOL))
      .filter(({ table, prefix, metric }) =>
        table === RT_TABLE_MAIN && metric === this.#route(prefix).metric
      );
    // The default route's does not show whose it is, but never comes alone.
    const wasKilled = found.some(({ metric }) => metric === this.#metric);
    this.#installed = wasKilled ? sortedSet(found.map(({ prefix }) => prefix)) : [];
  }

  set(prefixes: readonly Prefix[]): void {
    const wanted = sortedSet(prefixes);
    const refusals = this.#netlink.requestEach(
      difference(wanted, this.#installed),
      (prefix) => addRoute(this.#route(prefix), "first"),
    );
    const errno = refusals.values().find((errno) => errno !== constants.errno.EEXIST);
    if (errno !== undefined) log.warn`cannot add a blackhole route: ${new SystemError(errno).message}`;
    this.#netlink.requestEach(
      difference(this.#installed, wanted),
      (prefix) => deleteRoute(this.#route(prefix)),
    );
    this.#installed = wanted;
  }

  close(): void {
    this.set([]);
    this.#netlink.close();
  }

  #route(prefix: Prefix): Route {
    const metric = prefix.family === 4 && prefix.length === 0 ? DEFAULT_ROUTE_METRIC : this.#metric;
    return { prefix, metric, type: "blackhole", protocol: PROTOCOL };
  }
}
