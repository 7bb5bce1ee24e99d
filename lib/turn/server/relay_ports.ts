import { randomInt } from "node:crypto";
import { type Address, type Endpoint, type Family, familyOf, isLoopback } from "../../ip/endpoint.ts";
import { sharedWords } from "../../base/shared_memory.ts";
import { readUint16, readUint32, writeUint16, writeUint32 } from "../../stun/wire/header.ts";

/** An address that relays are made on. */
export interface RelayHome {
  readonly local: Address;
  /** What clients are told, which differs behind a NAT. */
  readonly external: Address;
  /** The host no longer has the address, so it gets no new relays. */
  readonly isGone?: boolean;
}

/** The ports of every thread, in shared memory. */
export interface RelayPortsData {
  readonly homes: readonly RelayHome[];
  readonly minPort: number;
  readonly maxPort: number;
  /**
   * For each home and port: FREE; a reservation's negative secret; or TAKEN or the IP protocol of a live relay, with
   * the thread that holds it.
   */
  readonly states: readonly Int32Array[];
}

export interface RelayPort {
  readonly home: number;
  readonly port: number;
}

const FREE = 0;
const TAKEN = 1;
const THREAD_SHIFT = 8;
const THREAD_BITS = 0xffff << THREAD_SHIFT;

export function allocateRelayPorts(
  homes: readonly RelayHome[],
  minPort: number,
  maxPort: number,
): RelayPortsData {
  return withHomes({ homes: [], minPort, maxPort, states: [] }, homes);
}

/** The ports once these are the homes. Each home keeps its number, even while it is gone. */
export function withHomes(ports: RelayPortsData, present: readonly RelayHome[]): RelayPortsData {
  const added = present.filter(({ local }) => !ports.homes.some((home) => home.local === local));
  const homes = [...ports.homes, ...added].map((home) => ({
    ...home,
    isGone: !present.some(({ local }) => local === home.local),
  }));
  const states = homes.map((_, home) => ports.states[home] ?? sharedWords(ports.maxPort - ports.minPort + 1));
  return { ...ports, homes, states };
}

function tokenOf({ home, port }: RelayPort, secret: number): Uint8Array {
  const token = new Uint8Array(8);
  writeUint16(token, 0, home);
  writeUint16(token, 2, port);
  writeUint32(token, 4, secret);
  return token;
}

export class RelayPorts {
  homes: readonly RelayHome[];
  readonly #minPort: number;
  readonly #count: number;
  readonly #holder: number;
  #states: readonly Int32Array[];

  constructor({ homes, minPort, maxPort, states }: RelayPortsData, thread = 0) {
    this.#holder = thread << THREAD_SHIFT;
    this.homes = homes;
    this.#minPort = minPort;
    this.#count = maxPort - minPort + 1;
    this.#states = states;
  }

  /** Takes what `withHomes` has made of its ports. */
  update({ homes, states }: RelayPortsData): void {
    this.homes = homes;
    this.#states = states;
  }

  /** The homes of a family, best first: the address the client reached, and loopback only as a last resort. */
  homesFor(family: Family, reached: Address): number[] {
    // A client that has reached an address knows better than our last look whether it is there.
    const all = [...this.homes.keys()].filter((home) => {
      const { local, isGone } = this.homes[home];
      return familyOf(local) === family && (!isGone || local === reached);
    });
    const same = all.filter((home) => this.homes[home].local === reached);
    const others = all.filter((home) => !same.includes(home) && !isLoopback(this.homes[home].local));
    return same.length + others.length > 0 ? [...same, ...others] : all;
  }

  /** Takes a free port at random (RFC 6056 section 3.3.1): any, an even one, or an even one and the next. */
  take(home: number, kind: "any" | "even" | "pair"): RelayPort | undefined {
    const [start, taken] = [randomInt(this.#count), this.#holder | TAKEN];
    for (let step = 0; step < this.#count; step++) {
      const port = this.#minPort + (start + step) % this.#count;
      if ((kind !== "any" && port % 2 === 1) || !this.#change({ home, port }, FREE, taken)) continue;
      if (kind !== "pair" || this.#change({ home, port: port + 1 }, FREE, taken)) return { home, port };
      this.free({ home, port });
    }
  }

  /** Records that a taken port now relays this IP protocol. */
  open(port: RelayPort, protocol: number): void {
    this.#change(port, this.#holder | TAKEN, this.#holder | protocol);
  }

  free(port: RelayPort): void {
    Atomics.store(this.#states[port.home], port.port - this.#minPort, FREE);
  }

  /** Holds a taken port for whoever brings the token, on any thread. */
  reserve(port: RelayPort): Uint8Array {
    const secret = -randomInt(1, 2 ** 31);
    this.#change(port, this.#holder | TAKEN, secret);
    return tokenOf(port, secret);
  }

  /** Frees the ports of a thread that has died. Returns the token of every reservation, which names no thread. */
  reclaim(thread: number): Uint8Array[] {
    const tokens: Uint8Array[] = [];
    this.#states.forEach((states, home) =>
      states.forEach((state, index) => {
        const port = { home, port: this.#minPort + index };
        if (state < 0) tokens.push(tokenOf(port, state));
        else if (state !== FREE && state >> THREAD_SHIFT === thread) this.free(port);
      })
    );
    return tokens;
  }

  /** Takes a reserved port. A token works once. */
  redeem(token: Uint8Array): RelayPort | undefined {
    const port = { home: readUint16(token, 0), port: readUint16(token, 2) };
    const secret = readUint32(token, 4) | 0;
    return secret < 0 && this.#change(port, secret, this.#holder | TAKEN) ? port : undefined;
  }

  /** The home on which `peer`, by its local or external address, is a live relay of this IP protocol. */
  liveHome({ address, port }: Endpoint, protocol: number): RelayHome | undefined {
    return this.homes.find(({ local, external }, home) =>
      (address === local || address === external) &&
      (this.#states[home][port - this.#minPort] & ~THREAD_BITS) === protocol
    );
  }

  isHome(address: Address): boolean {
    return this.homes.some(({ local, external }) => address === local || address === external);
  }

  /** False too for a home or a port that does not exist, as a forged token may name. */
  #change({ home, port }: RelayPort, from: number, to: number): boolean {
    const index = port - this.#minPort;
    return this.#states.at(home)?.[index] === from &&
      Atomics.compareExchange(this.#states[home], index, from, to) === from;
  }
}
