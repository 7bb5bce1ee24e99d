// IPv4 forwards and IPv6 pinholes on an ordinary Linux gateway, in an nftables table of our own.
import { messageOf } from "../../base/errors.ts";
import type { Ipv4 } from "../../ip/address.ts";
import { type Address, type Endpoint, familyOf, sameEndpoint } from "../../ip/endpoint.ts";
import type { Prefix } from "../../ip/prefix.ts";
import { Conntrack, type TrackedFlow } from "../../os/conntrack.ts";
import { isLocalPortInUse } from "../../os/local_ports.ts";
import { withNetlink } from "../../os/netlink.ts";
import { readAddresses, readLinks } from "../../os/network_state.ts";
import { OwnTable } from "../../os/nftables.ts";
import { log } from "../../service/log.ts";
import {
  type Backend,
  type Existing,
  type Forward,
  nameOfForward,
  type RemoteFilter,
  singlePorts,
} from "./backend.ts";
import {
  type Element,
  filterCommands,
  filterElements,
  filterSet,
  type GatewayLinks,
  MAPPED_MARK,
  tableBody,
  translationElements,
} from "./nftables_rules.ts";

/** A look at the kernel's flows takes milliseconds, so one serves all the forwards added within this time. */
const DIVERT_DELAY_MS = 100;
const SECOND_LOOK_MS = 1000;
/** For more ports than this, one listing of all flows is quicker than one for each port. */
const MOST_HINTED = 4;

export interface NftablesSettings extends GatewayLinks {
  /** The address that forwards name instead of `address`, where another NAT passes all its ports on to us. */
  readonly publicAddress?: Ipv4;
}

/** A link's first IPv4 address, if it exists and has one. */
export function readLinkIpv4(name: string): Ipv4 | undefined {
  return withNetlink((netlink) => {
    const index = readLinks(netlink).find((link) => link.name === name)?.index;
    return readAddresses(netlink).flatMap(({ device, address }) =>
      device === index && typeof address === "number" ? [address] : []
    ).at(0);
  });
}

/** The table goes when the process does, however it ends. Flows that are running then go on. */
export class NftablesBackend implements Backend {
  /** After changing them, call `load`. */
  settings: NftablesSettings;
  readonly #table: OwnTable;
  readonly #conntrack: Conntrack;
  readonly #filterSets = new Set<string>();
  /** Each is of one port. */
  #carried = new Map<string, Forward>();
  /** The ports that wait for `#divertEarlyFlows`. */
  readonly #fresh = new Map<string, Forward>();
  #timer: ReturnType<typeof setTimeout> | undefined;
  /** The ports whose wait for a second look has not begun. */
  readonly #closed: Forward[] = [];
  #secondLook: ReturnType<typeof setTimeout> | undefined;

  /** Makes the table `inet NAME`, with no forwards. */
  constructor(name: string, settings: NftablesSettings) {
    this.settings = settings;
    this.#table = new OwnTable("inet", name);
    this.#conntrack = new Conntrack();
    this.load([]);
  }

  serves(): boolean {
    return true;
  }

  reaches(host: Address, remote: Prefix): boolean {
    return remote.family === familyOf(host);
  }

  externalAddress(host: Address): Address | undefined {
    const { address, publicAddress } = this.settings;
    return familyOf(host) === 6 ? host : address && (publicAddress ?? address);
  }

  /** Linux gives each flow its own translation, so there is none without a remote end. */
  existing(protocol: number, internal: Endpoint, remote: Endpoint | undefined): Existing | undefined {
    const address = this.externalAddress(internal.address);
    const flow = remote && this.#conntrack.find(protocol, { source: internal, destination: remote });
    if (flow === undefined || address === undefined) return undefined;
    const { destination } = sameEndpoint(flow.original.source, internal) ? flow.reply : flow.original;
    const isOurs = destination.address === (familyOf(address) === 6 ? address : this.settings.address);
    return isOurs ? { external: { address, port: destination.port }, isStatic: false } : undefined;
  }

  isFree(protocol: number, _internal: Endpoint, { address, port }: Endpoint): boolean {
    return familyOf(address) === 6 || !isLocalPortInUse(protocol, this.settings.address ?? 0, port);
  }

  add<F extends Forward>(forwards: readonly F[]): F[] {
    const fits = ({ internal, external }: F): boolean =>
      external.address === this.externalAddress(internal.address);
    const ports = forwards.filter(fits).flatMap(singlePorts);
    this.#change([], this.#elementsOf(ports), ports);
    for (const port of ports) {
      this.#carried.set(nameOfForward(port), port);
      if (familyOf(port.internal.address) === 4) this.#fresh.set(nameOfForward(port), port);
    }
    if (this.#fresh.size > 0) this.#timer ??= setTimeout(() => this.#divertEarlyFlows(), DIVERT_DELAY_MS);
    return forwards.filter((forward) => !fits(forward));
  }

  load<F extends Forward>(forwards: readonly F[], dropped: readonly Forward[] = []): F[] {
    this.#table.replace(tableBody(this.settings));
    this.#filterSets.clear();
    this.#fresh.clear();
    const before = this.#carried;
    this.#carried = new Map();
    const refused = this.add(forwards);
    for (const port of [...refused, ...dropped].flatMap(singlePorts)) before.set(nameOfForward(port), port);
    this.#endOwnFlows([...before].flatMap(([name, port]) => this.#carried.has(name) ? [] : [port]));
    return refused;
  }

  refilter(forward: Forward, filters: readonly RemoteFilter[]): void {
    const [before, after] = [singlePorts(forward), singlePorts({ ...forward, filters })];
    this.#change(before.flatMap(filterElements), after.flatMap(filterElements), after);
  }

  remove(forwards: readonly Forward[]): void {
    const ports = forwards.flatMap(singlePorts);
    this.#change(this.#elementsOf(ports), [], []);
    for (const name of ports.map(nameOfForward)) {
      this.#carried.delete(name);
      this.#fresh.delete(name);
    }
    // RFC 6887 section 12.3: when a PEER mapping ends, its flow goes on as an ordinary one.
    const closed = ports.filter(({ remote }) => !remote);
    this.#endOwnFlows(closed);
    for (const port of closed) this.#closed.push(port);
    if (this.#secondLook === undefined) this.#planSecondLook();
  }

  close(): void {
    clearTimeout(this.#timer);
    clearTimeout(this.#secondLook);
    this.#conntrack.close();
    this.#table.remove();
  }

  #elementsOf(ports: readonly Forward[]): Element[] {
    const own = this.settings.address ?? 0;
    return ports.flatMap((port) => [...translationElements(port, own), ...filterElements(port)]);
  }

  /** One transaction, which also adds the rules that the filters of `ports` need. */
  #change(removed: readonly Element[], added: readonly Element[], ports: readonly Forward[]): void {
    const { id, nft } = this.#table;
    const newSets = new Map(
      ports.flatMap(({ filters }) => filters)
        .map(({ prefix }) => [filterSet(prefix), prefix] as const)
        .filter(([name]) => !this.#filterSets.has(name)),
    );
    const commands = (verb: string, elements: readonly Element[]): string[] =>
      [...Map.groupBy(elements, ({ set }) => set)].map(([set, members]) => {
        const list = members.map(({ key, value }) => value && verb === "add" ? `${key} : ${value}` : key);
        return `${verb} element ${id} ${set} { ${list.join(", ")} }`;
      });
    const script = [
      ...[...newSets.values()].flatMap((prefix) => filterCommands(id, prefix)),
      ...commands("delete", removed),
      ...commands("add", added),
    ];
    if (script.length > 0) nft.run(script.join("\n"));
    for (const name of newSets.keys()) this.#filterSets.add(name);
  }

  /** Ends the flows that these ports, which are carried no more, let through and that no PEER holds. */
  #endOwnFlows(ports: readonly Forward[]): void {
    this.#endFlows(ports, ["original", "reply"], (flow, port) => {
      const out = [flow.original, flow.reply].find(({ source }) => sameEndpoint(source, port.internal));
      if (out === undefined) return false;
      if (port.remote) return sameEndpoint(port.remote, out.destination);
      return isMarked(flow) && !this.#carried.has(nameOfForward({ ...port, remote: out.destination }));
    });
  }

  /** A packet that the old rules let in may have had its flow recorded only after the first look. */
  #planSecondLook(): void {
    const ports = this.#closed.splice(0);
    this.#secondLook = ports.length === 0 ? undefined : setTimeout(() => {
      this.#endOwnFlows(ports.filter((port) => !this.#carried.has(nameOfForward(port))));
      this.#planSecondLook();
    }, SECOND_LOOK_MS);
  }

  /** A remote host that was sending to a port before it was mapped would go on reaching the gateway itself. */
  #divertEarlyFlows(): void {
    const ports = [...this.#fresh.values()];
    this.#fresh.clear();
    this.#timer = undefined;
    this.#endFlows(ports, ["original"], (flow, { internal, remote }) => {
      const { original, reply } = flow;
      return original.destination.address === this.settings.address &&
        !sameEndpoint(reply.source, internal) &&
        (remote === undefined || sameEndpoint(original.source, remote)) &&
        (isMarked(flow) || sameEndpoint(reply.source, original.destination));
    });
  }

  /** Looks at the flows that have one of these external ports as the destination of one of `directions`. */
  #endFlows(
    ports: readonly Forward[],
    directions: readonly ("original" | "reply")[],
    shouldEnd: (flow: TrackedFlow, port: Forward) => boolean,
  ): void {
    try {
      for (const [family, own] of Map.groupBy(ports, ({ internal }) => familyOf(internal.address))) {
        const byPort = Map.groupBy(own, ({ protocol, external }) => protocol << 16 | external.port);
        const flows = own.length > MOST_HINTED
          ? this.#conntrack.list(family)
          : own.flatMap(({ protocol, external: { port } }) =>
            directions.flatMap((direction) => this.#conntrack.list(family, { direction, protocol, port }))
          );
        for (const flow of flows) {
          const near = directions.flatMap((direction) =>
            byPort.get(flow.protocol << 16 | flow[direction].destination.port) ?? []
          );
          if (near.some((port) => shouldEnd(flow, port))) this.#conntrack.forget(flow);
        }
      }
    } catch (error) {
      log.error`cannot update running flows, for which the kernel needs nf_conntrack_netlink: ${
        messageOf(error)
      }`;
    }
  }
}

const isMarked = ({ mark }: TrackedFlow): boolean => (mark & MAPPED_MARK) !== 0;
