// The running Internet Gateway Device: it joins the parts, keeps their time and follows the network.
import { setMaxListeners } from "node:events";
import { isDeepStrictEqual } from "node:util";
import { invalidInput, locate, messageOf, NatkitError } from "../base/errors.ts";
import { readTextFile } from "../base/files.ts";
import { quote } from "../base/text.ts";
import type { Ipv4 } from "../ip/address.ts";
import { type Endpoint, formatEndpoint } from "../ip/endpoint.ts";
import { formatPrefix } from "../ip/prefix.ts";
import { checkInterfaces } from "../os/interfaces.ts";
import { sourceAddressFor } from "../os/source_address.ts";
import { NftablesBackend } from "../pcp/backend/nftables.ts";
import { type Credentials, PcpClient } from "../pcp/client/client.ts";
import { followNetwork } from "../pcp/follow_network.ts";
import { refuseChanges, type Service } from "../service/lifecycle.ts";
import { listerOf, type Tables } from "../service/listing.ts";
import { log } from "../service/log.ts";
import { RateLimit } from "../service/rate_limit.ts";
import { UndoList } from "../service/undo_list.ts";
import { type Count, IGD_COUNTERS } from "./counters.ts";
import { ROOT_PATH } from "./description.ts";
import { Device } from "./device.ts";
import { DhcpLeases, MOST_LEASE_MEBIBYTES } from "./dhcp_leases.ts";
import { firstIpv4, type NamedLink, readNamedLinks, readUplink, resolveIpv4 } from "./host.ts";
import { deliver } from "./http_driver.ts";
import { Listener, type ListenerParts } from "./listener.ts";
import { listMappings, tableDetails } from "./listing.ts";
import type { Quotas } from "./mapping.ts";
import { PcpUpstream } from "./pcp_upstream.ts";
import type { IgdVersion } from "./schema.ts";
import { IgdStore } from "./store.ts";
import { MappingTable } from "./table.ts";

/** It is also the least time between two events to a subscriber. */
const TICK_MS = 250;
const LEASE_READING_MS = 1000;
const WARNINGS_PER_SECOND = 5;

export interface IgdPlan extends Quotas {
  readonly internal: string;
  /** The link on which this host masquerades, if it does. */
  readonly external: string | undefined;
  readonly server: Endpoint;
  readonly credentials?: Credentials;
  /** The lease file of a dnsmasq on this host. */
  readonly dhcpLeases?: string;
  readonly httpPort: number;
  readonly igdVersion: IgdVersion;
  readonly friendlyName: string;
}

const now = (): number => performance.now();

export class IgdService implements Service<IgdPlan> {
  readonly kind = "igd";
  readonly name: string;
  readonly counterDescriptions: Readonly<Record<string, string>> = IGD_COUNTERS.descriptions;
  readonly #failure = Promise.withResolvers<Error>();
  readonly failure: Promise<Error> = this.#failure.promise;
  readonly #counts = IGD_COUNTERS.allocate();
  readonly #count: Count = (name) => void this.#counts[IGD_COUNTERS.index[name]]++;
  readonly #undo: UndoList;
  readonly #nat: NftablesBackend | undefined;
  readonly #upstream: PcpUpstream;
  readonly #table: MappingTable;
  readonly #parts: ListenerParts;
  #plan: IgdPlan;
  #listener: Listener | undefined;
  #uplink: string | undefined;

  static start(plan: IgdPlan): Promise<IgdService> {
    return UndoList.building(async (undo) => {
      checkLinks(plan, readNamedLinks());
      const service = new IgdService(plan, undo);
      await service.#run();
      return service;
    });
  }

  private constructor(plan: IgdPlan, undo: UndoList) {
    const { internal, external, server, httpPort, friendlyName, igdVersion: version } = this.#plan = plan;
    const count = this.#count;
    this.#undo = undo;
    this.name = internal;
    const store = new IgdStore(`igd-${this.name}.db`, now);
    undo.add(() => store.close());
    const nat = this.#nat = external === undefined
      ? undefined
      : new NftablesBackend(`natkit_igd_${this.name}`, {
        internal: [internal],
        external,
        address: undefined,
      });
    undo.add(() => nat?.close());
    const upstream = this.#upstream = new PcpUpstream({ server, nonceKey: store.nonceKey, nat, count, now });
    const table = this.#table = new MappingTable(
      { upstream, store, count, now, quotas: () => this.#plan },
      store.mappings,
    );
    undo.add(() => table.settle());
    undo.add(() => upstream.use(undefined));

    const identity = { uuid: store.uuid, bootId: store.starts, friendlyName, version };
    const gateway = { table, count, now, resolve: resolveIpv4, uplink: () => readUplink(this.#uplink) };
    const warnings = new RateLimit(WARNINGS_PER_SECOND);
    const device = new Device(identity, gateway, (line) => warnings.allows(now()) && log.warn`${line}`);
    this.#parts = { identity, device, httpPort, count, now, failed: this.#failure.resolve };
    undo.add(() => this.#listener?.close());
  }

  async #run(): Promise<void> {
    await this.#follow(true);
    this.#undo.add(followNetwork(() => this.#follow()).stop);
    if (this.#upstream.source === undefined) log.warn`there is no route to the PCP server yet`;

    const stopping = new AbortController();
    setMaxListeners(0, stopping.signal);
    const timer = setInterval(() => this.#tick(stopping.signal), TICK_MS);
    this.#undo.add(() => {
      clearInterval(timer);
      stopping.abort();
    });
    if (this.#plan.dhcpLeases !== undefined) this.#followLeases(this.#plan.dhcpLeases);
  }

  /** A file that cannot be read ends no mapping: dnsmasq may not have started yet. */
  #followLeases(path: string): void {
    const leases = new DhcpLeases();
    let complaint = "";
    const read = (): void => {
      try {
        const text = readTextFile(path, MOST_LEASE_MEBIBYTES);
        const ended = locate(quote(path), () => leases.follow(text));
        this.#expire((host) => !ended.has(host));
        complaint = "";
      } catch (error) {
        this.#count("leaseFileFailures");
        if (complaint !== messageOf(error)) {
          log.warn`not following DHCP leases: ${complaint = messageOf(error)}`;
        }
      }
    };
    read();
    const timer = setInterval(read, LEASE_READING_MS);
    this.#undo.add(() => clearInterval(timer));
  }

  #expire(isInside: (host: Ipv4) => boolean): void {
    this.#table.expire(isInside).catch((error) =>
      log.error`cannot clear away a mapping: ${messageOf(error)}`
    );
  }

  /** Opens the sockets anew on each side whose address has changed. */
  async #follow(isFirst = false): Promise<void> {
    const { internal, external, server, credentials } = this.#plan;
    const links = readNamedLinks();
    const source = external === undefined
      ? await sourceAddressFor(server)
      : firstIpv4(links, external)?.address;
    this.#uplink = links.find(({ addresses }) => addresses.some(({ address }) => address === source))?.name;
    if (source !== this.#upstream.source) {
      const client = source === undefined
        ? undefined
        : await PcpClient.open({ server, source, credentials, dialect: "pcp", hearAnnouncements: true });
      if (this.#nat) this.#nat.settings = { ...this.#nat.settings, address: source as Ipv4 | undefined };
      this.#upstream.use(client);
    }

    const [link, old] = [firstIpv4(links, internal), this.#listener];
    const [wanted, found] = [link, old?.link].map((it) =>
      it && `${it.device} ${it.address} ${formatPrefix(it.subnet)}`
    );
    if (wanted === found) return;
    this.#listener = undefined;
    await old?.close();
    this.#listener = link && await Listener.open(link, this.#parts);
    if (!isFirst) log.info`${internal} has changed: ${this.summary()}`;
  }

  #tick(stopping: AbortSignal): void {
    this.#listener?.announce(now());
    this.#expire((host) => this.#listener?.isInside(host) ?? true);
    for (const event of this.#parts.device.eventsDue()) {
      deliver(event, stopping).then(
        (isTaken) => this.#count(isTaken ? "eventsSent" : "eventsFailed"),
        this.#failure.resolve,
      );
    }
  }

  tables(): Tables {
    return { mappings: listerOf<"mappings">(() => listMappings(this.#table)) };
  }

  #location(): string | null {
    return this.#listener ? `http://${formatEndpoint(this.#listener.own)}${ROOT_PATH}` : null;
  }

  summary(): string {
    const { igdVersion, internal, external, server } = this.#plan;
    const place = this.#location() ?? `${internal}, which has no IPv4 address`;
    const way = external === undefined ? "by THIRD_PARTY" : `through the NAT on ${external}`;
    return `UPnP IGD:${igdVersion} at ${place}, mapping at ${formatEndpoint(server)} ${way}`;
  }

  details(): Record<string, unknown> {
    const { internal, external, server } = this.#plan;
    return {
      internal,
      external: external ?? null,
      server: formatEndpoint(server),
      location: this.#location(),
      subscriptions: this.#parts.device.subscriptions.size,
      ...tableDetails(this.#table),
    };
  }

  counters(): Record<string, number> {
    return IGD_COUNTERS.read([this.#counts]);
  }

  reload(plan: IgdPlan): void {
    const [running, next] = [this.#plan, plan].map((it) => ({ ...it, server: formatEndpoint(it.server) }));
    refuseChanges(running, next, [
      "internal",
      "external",
      "server",
      "dhcpLeases",
      "httpPort",
      "igdVersion",
      "friendlyName",
    ]);
    if (!isDeepStrictEqual(plan.credentials, this.#plan.credentials)) {
      throw invalidInput("user, ca and server-name cannot be changed by a reload", "Restart the service.");
    }
    this.#plan = plan;
  }

  /** The mappings stay at the PCP server, so that a restart does not lose their ports. */
  stop(): Promise<void> {
    return this.#undo.run();
  }
}

function checkLinks({ internal, external }: IgdPlan, links: readonly NamedLink[]): void {
  locate("--internal", () => checkInterfaces([internal]));
  if (external !== undefined) locate("--external", () => checkInterfaces([external]));
  if (firstIpv4(links, internal) !== undefined) return;
  const message = `--internal: ${quote(internal)} has no IPv4 address`;
  throw new NatkitError("not-found", message, "Give it one, or name the interface that faces your hosts.");
}
