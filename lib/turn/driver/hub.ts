import { NatkitError } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import { log } from "../../service/log.ts";
import type { ServerConfig } from "../server/config.ts";
import { Count } from "../server/counters.ts";
import type { AllocationEvent, Directory } from "../server/environment.ts";
import { threadOf } from "../server/state.ts";
import { comparableText, type TurnPlan } from "./plan.ts";
import { type QuotaLimits, Quotas } from "./quotas.ts";
import type { RedisLink } from "./redis_link.ts";
import { LEASE_SECONDS, type RealmSettings, RedisStore } from "./redis_store.ts";

const POLL_MS = 2000;
const NO_SETTINGS: RealmSettings = { secrets: [], allowed: [], denied: [] };

/** The main thread's `Directory`, which the workers ask too: quotas, events, and all that Redis adds. */
export class Hub implements Directory {
  plan: TurnPlan;
  readonly #counts: Float64Array;
  readonly #changed: () => void;
  readonly #quotas = new Quotas();
  /** By allocation, so that traffic can be published as what is new since the last event. */
  readonly #lastEvents = new Map<number, AllocationEvent>();
  readonly #links: RedisLink[] = [];
  readonly #timers: ReturnType<typeof setInterval>[] = [];
  #store: RedisStore | undefined;
  #statistics: RedisStore | undefined;
  #remote = NO_SETTINGS;
  #complaint = "";

  /** `changed` is called when Redis changes the configuration. */
  constructor(plan: TurnPlan, counts: Float64Array, changed: () => void) {
    this.plan = plan;
    this.#counts = counts;
    this.#changed = changed;
  }

  get redisState(): "unused" | "connected" | "failing" {
    return this.#links.length === 0
      ? "unused"
      : this.#links.every((link) => link.isUp)
      ? "connected"
      : "failing";
  }

  /** A Redis that is away only delays the start a little. A malformed setting in it stops the start. */
  async connect(): Promise<void> {
    const { userDatabase, statisticsDatabase, config: { users: { realm } } } = this.plan;
    if (!userDatabase && !statisticsDatabase) return;
    const { RedisLink } = await import("./redis_link.ts");
    const failed = (): void => void this.#counts[Count.redisErrors]++;
    const storeOn = (link: RedisLink): RedisStore =>
      new RedisStore(this.#links[this.#links.push(link) - 1], realm);
    if (statisticsDatabase) this.#statistics = storeOn(new RedisLink(statisticsDatabase, failed));
    if (userDatabase) this.#store = storeOn(new RedisLink(userDatabase, failed, () => this.#renew()));
    await Promise.all(this.#links.map((link) => link.firstAttempt()));
    if (!userDatabase) return;
    await this.#poll();
    this.#timers.push(
      setInterval(() => this.#poll().catch((error) => this.#complain(error)), POLL_MS),
      setInterval(() => this.#renew(), LEASE_SECONDS * 1000 / 3),
    );
  }

  async close(): Promise<void> {
    for (const timer of this.#timers) clearInterval(timer);
    await Promise.all(this.#links.map((link) => link.close()));
  }

  /** The plan's configuration with Redis's additions. */
  config(): ServerConfig {
    const { config, isVerbose } = this.plan;
    const { secrets, allowed, denied, maxBps = config.maxBps } = this.#remote;
    const { perUser, total } = this.#limits();
    return {
      ...config,
      maxBps,
      users: { ...config.users, secrets: [...config.users.secrets, ...secrets] },
      peers: {
        ...config.peers,
        allowed: [...config.peers.allowed, ...allowed],
        denied: [...config.peers.denied, ...denied],
      },
      hasQuotas: perUser > 0 || total > 0 || this.plan.bpsCapacity > 0,
      reportsEvents: isVerbose || this.#statistics !== undefined,
    };
  }

  async findKey(username: string): Promise<Uint8Array | undefined> {
    return await this.#store?.findKey(username);
  }

  async admit(id: number, account: string, forced: boolean): Promise<boolean> {
    const limits = forced ? { perUser: 0, total: 0 } : this.#limits();
    // As in coturn, each allocation sets its max-bps aside from this server's capacity.
    const bandwidthLeft = this.plan.bpsCapacity -
      (this.#quotas.accountsById.size + 1) * (this.#remote.maxBps ?? this.plan.config.maxBps);
    if (
      !this.#quotas.hasRoom(account, limits) || (!forced && this.plan.bpsCapacity > 0 && bandwidthLeft < 0)
    ) return false;
    this.#quotas.add(id, account);
    // Without Redis, the limits still hold for this server alone.
    const isAdmitted = await this.#store?.admit(id, account, limits).catch(() => true) ?? true;
    if (!isAdmitted) this.#quotas.remove(id);
    return isAdmitted;
  }

  release(id: number): void {
    const account = this.#quotas.remove(id);
    if (account !== undefined) this.#store?.release(id, account);
  }

  report(event: AllocationEvent): void {
    const { kind, id, username, client, relayed, toPeers, toClient } = event;
    if (this.plan.isVerbose) {
      const what = `allocation ${id} ${kind}: user ${quote(username)}, client ${client}, relay ${
        relayed.join(" and ")
      }`;
      log.info`${what}, ${toPeers[1]} bytes to peers, ${toClient[1]} from them`;
    }
    this.#statistics?.publish(event, this.#lastEvents.get(id));
    if (kind !== "deleted" && this.#statistics) this.#lastEvents.set(id, event);
    else this.#lastEvents.delete(id);
  }

  /** Ends the allocations of a thread that has died, with the traffic that it last reported. */
  abandon(thread: number): void {
    for (const id of this.#quotas.accountsById.keys()) if (threadOf(id) === thread) this.release(id);
    for (const event of this.#lastEvents.values()) {
      if (threadOf(event.id) === thread) this.report({ ...event, kind: "deleted", lifetime: 0 });
    }
  }

  #limits(): QuotaLimits {
    const { perUser, total } = this.plan.quotas;
    return { perUser: this.#remote.userQuota ?? perUser, total: this.#remote.totalQuota ?? total };
  }

  #renew(): void {
    this.#store?.renew([...this.#quotas.accountsById]).catch(() => {});
  }

  /** Keeps the last good settings while Redis fails. Rejects only for a malformed value. */
  async #poll(): Promise<void> {
    const read = await this.#store?.readSettings().catch((error) =>
      error instanceof NatkitError ? Promise.reject(error) : undefined
    );
    if (read === undefined) return;
    this.#complaint = "";
    if (comparableText(read) === comparableText(this.#remote)) return;
    this.#remote = read;
    this.#changed();
  }

  #complain({ message }: Error): void {
    if (message !== this.#complaint) {
      log.error`keeping the last good settings from Redis: ${this.#complaint = message}`;
    }
  }
}
