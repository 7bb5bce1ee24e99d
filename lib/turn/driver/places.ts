import { systemCode } from "../../base/errors.ts";
import { type Address, type Endpoint, formatAddress, sameEndpoint } from "../../ip/endpoint.ts";
import { freePort } from "../../os/dgram.ts";
import { log } from "../../service/log.ts";
import { cannotListen } from "../../stun/server/cannot_listen.ts";
import { allocateRelayPorts, type RelayPortsData, withHomes } from "../server/relay_ports.ts";
import type { TurnPlan } from "./plan.ts";

/** An address that goes keeps its sockets, in case it returns. So those that come later need a limit. */
const MOST_ADDED = 256;

/** Where a server listens and relays, which under a wildcard follows the host's addresses. */
export class Places {
  /** Every listener there has been, in the order they came. */
  readonly listeners: Endpoint[] = [];
  relays: RelayPortsData;
  readonly #plan: TurnPlan;
  /** Every address that has proved usable. */
  readonly #usable = new Set<Address>();
  #mostUsable = Infinity;
  #wanted: readonly Address[] = [];

  private constructor(plan: TurnPlan) {
    this.#plan = plan;
    this.relays = allocateRelayPorts([], plan.minPort, plan.maxPort);
  }

  /** Rejects if an address cannot be used, unless it was not named and is only not ready yet. */
  static async find(plan: TurnPlan, host: readonly Address[]): Promise<Places> {
    const places = new Places(plan);
    await places.follow(host, (local, cause) => {
      if (plan.named.includes(local.address) || systemCode(cause) !== "EADDRNOTAVAIL") {
        cannotListen(local, "UDP", cause);
      }
      log.warn`passing over ${formatAddress(local.address)} until it is usable`;
    });
    places.#mostUsable = places.#usable.size + MOST_ADDED;
    return places;
  }

  /** The listeners whose address the host still has. */
  get present(): Endpoint[] {
    return this.listeners.filter(({ address }) => this.#wanted.includes(address));
  }

  /** Takes the host's addresses as they are now, and tells of each that it wants and cannot use. */
  async follow(host: readonly Address[], failed: (local: Endpoint, cause: unknown) => void): Promise<void> {
    const { ports, plainUdp, dtls } = this.#plan;
    const { listening, homes } = this.#plan.placesOn(host);
    // On a socket of its own, since the workers' would share a port that another server has.
    const isUsable = async (address: Address, tried: readonly number[]): Promise<boolean> => {
      if (this.#usable.has(address)) return true;
      for (const port of tried) {
        try {
          if (this.#usable.size >= this.#mostUsable) throw new Error("too many addresses");
          await freePort({ address, port });
        } catch (cause) {
          failed({ address, port }, cause);
          return false;
        }
      }
      this.#usable.add(address);
      return true;
    };
    for (const address of listening) {
      if (!await isUsable(address, plainUdp || dtls ? ports : [0])) continue;
      const locals = ports.map((port) => ({ address, port }));
      if (!this.listeners.some((one) => sameEndpoint(one, locals[0]))) this.listeners.push(...locals);
    }
    for (const { local } of homes) if (!listening.includes(local)) await isUsable(local, [0]);
    this.#wanted = listening;
    this.relays = withHomes(this.relays, homes.filter(({ local }) => this.#usable.has(local)));
  }
}
