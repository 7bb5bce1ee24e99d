// The main thread's care of a table: its log, its reloads, and its sessions from one run to the next.
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { messageOf } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import { formatEndpoint } from "../../ip/endpoint.ts";
import { monotonicNow } from "../../os/clock.ts";
import { openStateDirectory } from "../../service/directories.ts";
import { refuseChanges } from "../../service/lifecycle.ts";
import { log } from "../../service/log.ts";
import { StateFile } from "../gateway/state_file.ts";
import { applyPolicy } from "./apply_policy.ts";
import type { BindingEvent } from "./binding_log.ts";
import { TICKS_PER_SECOND, ticksOf } from "./layout.ts";
import { type NaptPolicy, protocolName } from "./policy.ts";
import { Pool } from "./pool.ts";
import { checkSavedSessions, type Clocks, encodeSessions, restoreSessions } from "./saved_sessions.ts";
import { allocateNapt, type NaptMemory, NaptStore } from "./store.ts";
import type { Napt } from "./table.ts";

/** One line of the binding log. */
export interface LoggedBinding {
  readonly event: "binding-created" | "binding-removed";
  /** ISO 8601, in UTC. */
  readonly time: string;
  readonly protocol: string;
  readonly inside: string;
  readonly outside: string;
  /** Only where several hosts have the outside port at once. */
  readonly remote?: string;
}

export interface OpenTable {
  readonly store: NaptStore;
  readonly pool: Pool;
  readonly now: number;
  /** Call before each step that may add to the binding log. */
  makeRoom(): void;
}

const LOG_INTERVAL_MS = 100;
/** Events taken for each taking of the lock, and such takings before signals get a turn. */
const [LOG_BATCH, LOG_BATCHES] = [64, 256];

const clocks = (): Clocks => ({ now: ticksOf(monotonicNow()), unixSeconds: Math.floor(Date.now() / 1000) });

export class NaptKeeper {
  readonly #memory: NaptMemory;
  readonly #fileName: string;
  readonly #report: (binding: LoggedBinding) => void;
  #file: StateFile | undefined;
  #policy: NaptPolicy;
  #store: NaptStore;
  #pool: Pool;
  #timer: ReturnType<typeof setInterval> | undefined;

  /** Makes the table, with the sessions that the last run of this `name` saved. */
  constructor(policy: NaptPolicy, name: string, report: (binding: LoggedBinding) => void) {
    this.#memory = allocateNapt(policy.maxSessions);
    this.#fileName = `sessions-${name}.napt`;
    this.#report = report;
    this.#policy = policy;
    this.#pool = new Pool(policy.pool);
    this.#store = new NaptStore(this.#memory, policy);
    applyPolicy(this.#store, policy, clocks().now, this.#emptyLog);
    this.#withFile("restore", (file) => this.#restore(file));
  }

  /** Call once the translator serves. After a crash from here on, the saved sessions would be stale. */
  begin(): void {
    this.#withFile("remove", (file) => existsSync(file.path) && file.remove());
    this.#timer = setInterval(() => this.#passOnLog(LOG_BATCHES), LOG_INTERVAL_MS);
  }

  /** The live table under a policy, for the workers. Throws if the table cannot take that policy. */
  tableFor(policy: NaptPolicy): Napt {
    refuseChanges(this.#policy, policy, ["maxSessions", "hostPrefixLength"]);
    return { policy, memory: this.#memory };
  }

  /** Call once the workers have been given `tableFor(policy)`. */
  apply(policy: NaptPolicy): void {
    this.#policy = policy;
    this.#pool = new Pool(policy.pool);
    const store = this.#store = new NaptStore(this.#memory, policy);
    const ended = store.locked(() => applyPolicy(store, policy, clocks().now, this.#emptyLog));
    if (ended > 0) log.info`ended ${ended} sessions that the new pool or bindings rule out`;
  }

  /** Runs `action` with the table locked. */
  edit<T>(action: (table: OpenTable) => T): T {
    const [store, pool] = [this.#store, this.#pool];
    const makeRoom = (): void => store.log.isFull ? this.#emptyLog() : undefined;
    return store.locked(() => action({ store, pool, now: clocks().now, makeRoom }));
  }

  /** Keys for the status. */
  details(): Record<string, number> {
    const { sessions, bindings, hosts, offloader } = this.#store;
    return {
      sessions: sessions.count,
      bindings: bindings.count,
      hosts: hosts.count,
      maxSessions: sessions.capacity,
      sessionsInKernel: offloader.count,
    };
  }

  /** Call once the workers have stopped. If the translator never served, the last run's file stays as it is. */
  stop(): void {
    if (this.#timer === undefined) return;
    clearInterval(this.#timer);
    this.#emptyLog();
    if (this.#store.sessions.count === 0) return;
    this.#withFile("save", (file) => file.write(encodeSessions(this.#store, clocks()), 0o600));
  }

  #restore(file: StateFile): void {
    if (!existsSync(file.path)) return;
    let words: Int32Array;
    try {
      words = checkSavedSessions(readFileSync(file.path));
    } catch (error) {
      log.warn`starting with no sessions, since ${quote(file.path)} cannot be read: ${messageOf(error)}`;
      return file.setAside(".unread");
    }
    const saved = restoreSessions(words, this.#store, this.#pool, clocks(), this.#emptyLog);
    log.info`restored ${this.#store.sessions.count} of ${saved} saved sessions`;
  }

  /** A full or read-only disk costs the sessions, not the service. */
  #withFile(action: string, use: (file: StateFile) => void): void {
    try {
      use(this.#file ??= new StateFile(join(openStateDirectory(), this.#fileName)));
    } catch (error) {
      log.warn`cannot ${action} the saved sessions: ${messageOf(error)}`;
    }
  }

  /** For when the lock is held, or no worker runs. */
  readonly #emptyLog = (): void => this.#reportAll(this.#store.log.take(Infinity));

  #passOnLog(batches: number): void {
    const store = this.#store;
    for (let batch = 0; batch < batches; batch++) {
      const events = store.locked(() => store.log.take(LOG_BATCH));
      this.#reportAll(events);
      if (events.length < LOG_BATCH) return;
    }
  }

  #reportAll(events: readonly BindingEvent[]): void {
    const [now, wallClock] = [clocks().now, Date.now()];
    for (const { event, time, protocol, inside, outside, remote, isShared } of events) {
      this.#report({
        event: `binding-${event}`,
        time: new Date(wallClock - ((now - time) | 0) * 1000 / TICKS_PER_SECOND).toISOString(),
        protocol: protocolName(protocol),
        inside: formatEndpoint(inside),
        outside: formatEndpoint(outside),
        remote: isShared ? formatEndpoint(remote) : undefined,
      });
    }
  }
}
