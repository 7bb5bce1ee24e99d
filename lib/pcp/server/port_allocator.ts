// Chooses the external ports of a new mapping (RFC 6887 section 11.3, RFC 7753 section 4.2).
import { type Address, type Endpoint, isUnspecified, sameEndpoint } from "../../ip/endpoint.ts";
import { TCP, UDP } from "../../ip/protocol.ts";
import { PORTS } from "../../map/port_set.ts";
import { type Backend, offsetPort } from "../backend/backend.ts";
import { CLIENT_PORT, SERVER_PORT } from "../wire/constants.ts";
import type { Mapping } from "./mapping.ts";
import type { MappingTable } from "./mapping_table.ts";
import type { PcpPolicy } from "./policy.ts";

/** Section 15: packets for a port's last holder may still come, so another host does not get it at once. */
const REST_MS = 120_000;
const MOST_RESTING = 65536;
/** A search tries this many ports at most. Among more, it starts anew at random after each stretch. */
const [MOST_TRIED, STRETCH] = [4096, 16];

export interface Wish {
  readonly protocol: number;
  readonly internal: Endpoint;
  readonly portCount: number;
  /** Zeros for no preference. */
  readonly suggested: Endpoint;
  readonly isExact: boolean;
  readonly keepsParity: boolean;
  /** The host that asks. */
  readonly client: Address;
}

export interface Placement {
  readonly external: Endpoint;
  readonly portCount: number;
}

export function isAsSuggested(suggested: Endpoint, { address, port }: Endpoint): boolean {
  return (isUnspecified(suggested.address) || suggested.address === address) &&
    (suggested.port === 0 || suggested.port === port);
}

/** What an allocator looks at. It reads the fields anew each time. */
export interface Surroundings {
  readonly table: MappingTable;
  readonly backend: Backend;
  readonly policy: PcpPolicy;
}

export class PortAllocator {
  readonly #around: Surroundings;
  readonly #random: () => number;
  /** Oldest first. */
  readonly #resting = new Map<string, { until: number; users: readonly Address[] }>();

  constructor(around: Surroundings, random: () => number) {
    this.#around = around;
    this.#random = random;
  }

  /** The longest run that can be had, up to the size wished for. `current` is where the first port already goes. */
  choose(wish: Wish, address: Address, current: Endpoint | undefined, now: number): Placement | undefined {
    const { internal, suggested, isExact } = wish;
    const runAt = (external: Endpoint, time?: number): Placement | undefined => {
      const portCount = isExact && !isAsSuggested(suggested, external) ? 0 : this.#run(wish, external, time);
      return portCount > 0 ? { external, portCount } : undefined;
    };
    if (address === internal.address) return runAt(internal);
    const kept = current && runAt(current);
    if (kept) return kept;
    if (isExact && suggested.port !== 0) return runAt({ address, port: suggested.port }, now);
    for (const port of [suggested.port, internal.port]) {
      if (!fitsParity(wish, port)) continue;
      const run = runAt({ address, port }, now);
      if (run?.portCount === wish.portCount) return run;
    }
    if (isExact && !isAsSuggested(suggested, { address, port: 0 })) return undefined;
    return this.#search(wish, address, now) ?? this.#search(wish, address, undefined);
  }

  /** Whether the policy and the other mappings leave this mapping's ports to it. */
  allows({ protocol, internal, external, portCount, remote }: Mapping): boolean {
    // A PEER mapping may have taken its port from the flow, so only another host's static range displaces it.
    if (remote) {
      return this.#around.table.atExternal(protocol, external.address, external.port).every((other) =>
        other.kind !== "static" || sameEndpoint(internal, { ...other.internal, port: external.port })
      );
    }
    for (let offset = 0; offset < portCount; offset++) {
      if (!this.#isUnclaimed(protocol, offsetPort(internal, offset), offsetPort(external, offset))) {
        return false;
      }
    }
    return true;
  }

  release({ protocol, internal, external, portCount, path }: Mapping, now: number): void {
    const rest = { until: now + REST_MS, users: [internal.address, path.client.address] };
    for (let offset = 0; offset < portCount; offset++) {
      const name = nameOf(protocol, offsetPort(external, offset));
      this.#resting.delete(name);
      this.#resting.set(name, rest);
    }
    for (const [name, { until }] of this.#resting) {
      if (until > now && this.#resting.size <= MOST_RESTING) break;
      this.#resting.delete(name);
    }
  }

  #search(wish: Wish, address: Address, now: number | undefined): Placement | undefined {
    const [first, last] = this.#around.policy.ports;
    const ports = this.#around.backend.portsAt?.(address);
    const count = ports?.length ?? last - first + 1;
    let best: Placement | undefined;
    for (let tried = 0, at = 0; tried < Math.min(count, MOST_TRIED); tried++, at = (at + 1) % count) {
      if (tried === 0 || (count > MOST_TRIED && tried % STRETCH === 0)) {
        at = Math.floor(this.#random() * count);
      }
      const external = { address, port: ports?.[at] ?? first + at };
      const portCount = fitsParity(wish, external.port) ? this.#run(wish, external, now) : 0;
      if (portCount > (best?.portCount ?? 0)) best = { external, portCount };
      if (portCount === wish.portCount) break;
      // The rest of this run holds only shorter ones.
      at += Math.max(0, portCount - 1);
    }
    return best;
  }

  /** How many ports can be had from `first` on. Without `now`, resting ones count too. */
  #run({ protocol, internal, portCount, client }: Wish, first: Endpoint, now: number | undefined): number {
    let count = 0;
    for (; count < portCount && first.port + count < PORTS; count++) {
      const [inside, outside] = [offsetPort(internal, count), offsetPort(first, count)];
      if (!this.#isUnclaimed(protocol, inside, outside)) break;
      if (!this.#around.backend.isFree(protocol, inside, outside)) break;
      const rest = this.#resting.get(nameOf(protocol, outside));
      const isOwn = rest?.users.some((user) => user === internal.address || user === client);
      if (now !== undefined && rest && rest.until > now && !isOwn) break;
    }
    return count;
  }

  #isUnclaimed(protocol: number, internal: Endpoint, { address, port }: Endpoint): boolean {
    const { table, policy: { ports: [first, last] } } = this.#around;
    if (address === internal.address) return true;
    if (port < first || port > last) return false;
    if (protocol === UDP && (port === CLIENT_PORT || port === SERVER_PORT)) return false;
    const leadsThere = (other: Mapping): boolean =>
      other.internal.address === internal.address &&
      other.internal.port + port - other.external.port === internal.port;
    // RFC 6886 section 3.3: a NAT-PMP client has first call on the same port of the other protocol.
    const isRival = (other: Mapping): boolean =>
      other.kind === "NAT-PMP" && other.internal.address !== internal.address;
    return table.atExternal(protocol, address, port).every(leadsThere) &&
      !table.atExternal(protocol === TCP ? UDP : TCP, address, port).some(isRival);
  }
}

function fitsParity({ keepsParity, internal }: Wish, port: number): boolean {
  return !keepsParity || (port ^ internal.port) % 2 === 0;
}

function nameOf(protocol: number, { address, port }: Endpoint): string {
  return `${protocol} ${address} ${port}`;
}
