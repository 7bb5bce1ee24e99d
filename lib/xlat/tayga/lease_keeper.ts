// The main thread's work on the dynamic pool: loading it, saving it, and logging what changed.
import { existsSync } from "node:fs";
import { readTextFile } from "../../base/files.ts";
import { quote } from "../../base/text.ts";
import { formatIpv4, formatIpv6 } from "../../ip/address.ts";
import { monotonicNow } from "../../os/clock.ts";
import { log } from "../../service/log.ts";
import type { StateFile } from "../gateway/state_file.ts";
import { causeAndRemedy } from "../gateway/upkeep.ts";
import { formatDynamicMap, parseDynamicMap } from "./dynamic_map.ts";
import { type Lease, LEASE_SECONDS, type LeaseTable } from "./leases.ts";

const POLL_MS = 1000;
const LONGEST_REST_MS = 15_000;
/** With no new lease, how often to look for expired ones, and to save the times of last use. */
const [SWEEP_MS, SAVE_MS] = [60_000, 1_800_000];
/** Keeps any saved time within the table's 32 bits. */
const GREATEST_AGE = 2 ** 30;

const tableTime = (): number => Math.floor(monotonicNow() / 1000);
const unixTime = (): number => Math.floor(Date.now() / 1000);

/** A file that cannot be taken in whole is kept under another name. */
export function loadLeases(table: LeaseTable, saved: StateFile): void {
  const file = saved.path;
  if (!existsSync(file)) return;
  const { leases, badLines } = parseDynamicMap(readTextFile(file));
  const [now, today] = [tableTime(), unixTime()];
  const refused = leases.sort((a, b) => a.lastUse - b.lastUse).filter((lease) =>
    !table.restore({ ...lease, lastUse: now - Math.min(Math.max(0, today - lease.lastUse), GREATEST_AGE) })
  );
  log.info`leases loaded from ${quote(file)}: ${table.count}`;
  if (badLines.length + refused.length === 0) return;
  if (badLines.length > 0) {
    log.warn`${quote(file)}: malformed lines: ${badLines.length}, first line ${badLines[0]}`;
  }
  if (refused.length > 0) {
    const first = formatIpv4(refused[0].ipv4);
    log.warn`${quote(file)}: leases outside the pool or already taken: ${refused.length}, first ${first}`;
  }
  saved.setAside(`.${today}`);
}

export class LeaseKeeper {
  readonly #table: () => LeaseTable;
  readonly #file: StateFile | undefined;
  readonly #logsChanges: boolean;
  #active = new Set<string>();
  #changes = -1;
  #swept = 0;
  #saved = 0;
  #lastFailure = "";
  #timer: ReturnType<typeof setTimeout> | undefined;

  /** `table` gives the view that has the present maps. It starts at once. */
  constructor(table: () => LeaseTable, file: StateFile | undefined, logsChanges: boolean) {
    this.#table = table;
    this.#file = file;
    this.#logsChanges = logsChanges;
    this.#poll();
  }

  /** Saves now, whether or not anything has changed. */
  flush(): void {
    this.#sweep(true);
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.flush();
  }

  #poll(): void {
    const started = performance.now();
    const hasChanged = this.#table().changes !== this.#changes;
    if (hasChanged || started - this.#swept > SWEEP_MS) {
      this.#sweep(hasChanged || this.#lastFailure !== "" || started - this.#saved > SAVE_MS);
    }
    // A large and busy pool takes a twentieth of the thread's time, but one slow write must not put off the next for long.
    const rest = Math.min(20 * (performance.now() - started), LONGEST_REST_MS);
    this.#timer = setTimeout(() => this.#poll(), Math.max(POLL_MS, rest));
  }

  #sweep(saves: boolean): void {
    this.#changes = this.#table().changes;
    this.#swept = performance.now();
    if (saves && this.#file !== undefined) this.#save(this.#table().list(), this.#file);
    if (!this.#logsChanges) return;
    const now = tableTime();
    const active = new Set(
      this.#table().list().filter(({ lastUse }) => now - lastUse < LEASE_SECONDS)
        .map(({ ipv4, ipv6 }) => `${formatIpv4(ipv4)} to ${formatIpv6(ipv6)}`),
    );
    for (const lease of this.#active.difference(active)) log.info`dyn: ended the lease of ${lease}`;
    for (const lease of active.difference(this.#active)) log.info`dyn: leased ${lease}`;
    this.#active = active;
  }

  #save(leases: readonly Lease[], file: StateFile): void {
    const offset = unixTime() - tableTime();
    // A router without a battery starts its clock at 1970.
    const dated = leases.map((lease) => ({ ...lease, lastUse: Math.max(0, lease.lastUse + offset) }));
    try {
      file.write(formatDynamicMap(dated), 0o644);
      [this.#saved, this.#lastFailure] = [performance.now(), ""];
    } catch (error) {
      const failure = causeAndRemedy(error);
      if (failure !== this.#lastFailure) log.error`the leases are not saved: ${failure}`;
      this.#lastFailure = failure;
    }
  }
}
