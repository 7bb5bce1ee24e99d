// `natkit dhcp server`: the socket, the clock, the lease file and the routes around a `DhcpServer`.
import { join } from "node:path";
import { messageOf } from "../../base/errors.ts";
import { checkInterfaces } from "../../os/interfaces.ts";
import { Netlink } from "../../os/netlink.ts";
import { type Link, readLinks } from "../../os/network_state.ts";
import { watchNetwork } from "../../os/network_watch.ts";
import { watchReadable } from "../../os/readiness.ts";
import { readSysctl } from "../../os/sysctl.ts";
import { openStateDirectory } from "../../service/directories.ts";
import { refuseChanges, type Service } from "../../service/lifecycle.ts";
import { pageOf } from "../../service/listing.ts";
import { log } from "../../service/log.ts";
import { UndoList } from "../../service/undo_list.ts";
import { Count, DHCP_COUNTERS } from "./counters.ts";
import type { Lease } from "./lease.ts";
import { LEASE_FILE_NAME, LeaseStore, thisInstant } from "./lease_file.ts";
import type { DhcpPolicy } from "./policy.ts";
import { DelegatedRoutes } from "./routes.ts";
import { leaseRow } from "./rows.ts";
import { DhcpServer, portFor } from "./server.ts";
import { type Arrival, ServerSocket } from "./socket.ts";

export interface DhcpServerPlan {
  readonly interfaces: readonly string[];
  /** Undefined for the one in the state directory. */
  readonly leaseFile: string | undefined;
  readonly routePrefixes: boolean;
  readonly policy: DhcpPolicy;
}

/** The renewals, and the other requests, whose leases share one write to the disk. */
const BATCH = 256;
const TICK_MS = 500;

export function startDhcpServer(plan: DhcpServerPlan): Promise<Service<DhcpServerPlan>> {
  return UndoList.building((undo) => Promise.resolve(new DhcpService(plan, undo)));
}

class DhcpService implements Service<DhcpServerPlan> {
  readonly kind = "dhcp-server";
  readonly name: string;
  readonly counterDescriptions = DHCP_COUNTERS.descriptions;
  readonly #failure = Promise.withResolvers<Error>();
  readonly failure = this.#failure.promise;
  readonly #undo: UndoList;
  readonly #netlink = new Netlink();
  readonly #socket: ServerSocket;
  readonly #leaseFile: string;
  readonly #store: LeaseStore;
  readonly #server: DhcpServer;
  readonly #routes: DelegatedRoutes;
  #plan: DhcpServerPlan;
  #links: readonly Link[] = [];
  #isStoreFailing = false;

  constructor(plan: DhcpServerPlan, undo: UndoList) {
    this.name = plan.interfaces[0];
    this.#plan = plan;
    this.#undo = undo;
    undo.add(() => this.#netlink.close());
    this.#checkHost(plan);
    this.#socket = new ServerSocket();
    undo.add(() => this.#socket.close());
    this.#leaseFile = plan.leaseFile ?? join(openStateDirectory(), LEASE_FILE_NAME);
    const [store, leases] = LeaseStore.open(this.#leaseFile, thisInstant());
    this.#store = store;
    undo.add(() => store.close());
    this.#server = new DhcpServer(store.duid, leases, plan.policy, thisInstant().now);
    this.#routes = new DelegatedRoutes(this.#netlink, this.#server.counts);
    undo.add(() => this.#routes.reset([], new Map()));
    undo.add(watchNetwork(() => this.#followLinks(false)));
    this.#followLinks(true);
    const timer = setInterval(() => {
      this.#server.expire(thisInstant().now);
      this.#commit();
    }, TICK_MS);
    undo.add(() => clearInterval(timer));
    undo.add(watchReadable(this.#socket.descriptor, () => this.#serve(), this.#failure.resolve));
  }

  summary(): string {
    const { prefixes, shares } = this.#server;
    const count = prefixes.bound.size + shares.bound.size;
    return `dhcp server on ${this.#plan.interfaces.join()}, leases=${count} file=${this.#leaseFile}`;
  }

  details(): Record<string, unknown> {
    const { prefixes, shares, duid, policy } = this.#server;
    const capacity = (pools: readonly { size: number }[]): number =>
      Math.min(policy.maxLeases, pools.reduce((sum, { size }) => sum + size, 0));
    return {
      state: this.#isStoreFailing ? "failing" : "serving",
      interfaces: this.#plan.interfaces,
      duid: duid.toHex(),
      leaseFile: this.#leaseFile,
      leaseCount: prefixes.bound.size + shares.bound.size,
      prefixLeases: prefixes.bound.size,
      prefixCapacity: capacity(policy.prefixPools),
      ipv4Leases: shares.bound.size,
      ipv4Capacity: capacity(policy.addressPools),
      offers: prefixes.offerCount + shares.offerCount,
    };
  }

  counters(): Record<string, number> {
    return DHCP_COUNTERS.read([this.#server.counts]);
  }

  tables: Service<DhcpServerPlan>["tables"] = () => ({
    leases: (request, pace) => {
      const { now } = thisInstant();
      return pageOf(this.#leases(), (lease) => leaseRow(lease, now), request, pace);
    },
  });

  reload(next: DhcpServerPlan): void {
    refuseChanges(this.#plan, next, ["leaseFile"]);
    this.#checkHost(next);
    this.#server.reconfigure(next.policy, thisInstant().now);
    this.#plan = next;
    this.#followLinks(true);
  }

  stop(): Promise<void> {
    return this.#undo.run();
  }

  #leases(): Lease[] {
    return [...this.#server.prefixes.bound.values(), ...this.#server.shares.bound.values()];
  }

  #serve(): void {
    const { counts } = this.#server;
    const answers: [Arrival, Uint8Array][] = [];
    const { now } = thisInstant();
    for (const arrival of this.#socket.receive(BATCH)) {
      const { device } = arrival;
      const link = this.#links.find(({ index }) => index === device)?.name;
      if (link === undefined) counts[Count.dropOtherInterface]++;
      // Silence lets clients turn to another server, and keeps what waits to be stored from growing.
      else if (this.#isStoreFailing) counts[Count.dropStoreFailure]++;
      else {
        const answer = this.#server.receive({ ...arrival, link }, now);
        if (answer) answers.push([arrival, answer]);
      }
    }
    counts[Count.dropQueueFull] = this.#socket.overflow;
    if (!this.#isStoreFailing) this.#commit();
    for (const [arrival, answer] of answers) {
      if (this.#isStoreFailing) counts[Count.dropStoreFailure]++;
      else if (arrival.answer(answer, portFor(answer, arrival.port))) counts[Count.replies]++;
      else counts[Count.dropSendFailure]++;
    }
  }

  #commit(): void {
    const at = thisInstant();
    let changed: readonly Lease[];
    try {
      this.#store.followClock(() => this.#leases(), at);
      changed = this.#server.commit((changes) => this.#store.save(changes, at));
    } catch (error) {
      if (!this.#isStoreFailing) {
        log.error`answering nobody until ${this.#leaseFile} can be written: ${messageOf(error)}`;
      }
      this.#isStoreFailing = true;
      return;
    }
    if (this.#isStoreFailing) log.info`${this.#leaseFile} can be written again`;
    this.#isStoreFailing = false;
    if (changed.length === 0) return;
    this.#server.counts[Count.commits]++;
    if (this.#plan.routePrefixes) this.#routes.update(changed);
  }

  /** A link that is made anew has lost its groups, and one that went down its routes. */
  #followLinks(isNewPlan: boolean): void {
    const { interfaces, routePrefixes } = this.#plan;
    const links = readLinks(this.#netlink).filter(({ name }) => interfaces.includes(name));
    if (!isNewPlan && JSON.stringify(links) === JSON.stringify(this.#links)) return;
    this.#links = links;
    const deaf = this.#socket.joinOn(links.map(({ index }) => index));
    for (const { name, index } of links) if (deaf.includes(index)) log.warn`cannot hear multicast on ${name}`;
    const routed = links.filter(({ isUp }) => isUp && routePrefixes);
    this.#routes.reset(
      routed.length > 0 ? this.#leases() : [],
      new Map(routed.map(({ name, index }) => [name, index])),
    );
  }

  #checkHost({ interfaces, routePrefixes }: DhcpServerPlan): void {
    checkInterfaces(interfaces);
    if (routePrefixes && readSysctl("ipv6/conf/all/forwarding") === "0") {
      log
        .warn`this host does not forward IPv6, so only it can reach the prefixes: sysctl net.ipv6.conf.all.forwarding=1`;
    }
  }
}
