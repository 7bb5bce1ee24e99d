// The main thread's work on the dynamic pool: loading it, saving it, and logging what changed.
import { existsSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { fileError, readTextFile } from "../../base/files.ts";
import { quote } from "../../base/text.ts";
import { formatIpv4, formatIpv6 } from "../../ip/address.ts";
import { monotonicNow } from "../../os/clock.ts";
import { log } from "../../service/log.ts";
import { formatDynamicMap, parseDynamicMap } from "./dynamic_map.ts";
import { type Lease, LEASE_SECONDS, type LeaseTable } from "./leases.ts";

const POLL_MS = 1000;
/** With no new lease, how often to look for expired ones, and to save the times of last use. */
const [SWEEP_MS, SAVE_MS] = [60_000, 1_800_000];
/** Keeps any saved time within the table's 32 bits. */
const GREATEST_AGE = 2 ** 30;

const tableTime = (): number => Math.floor(monotonicNow() / 1000);
const unixTime = (): number => Math.floor(Date.now() / 1000);

/** A file that cannot be taken in whole is kept under another name. */
export function loadLeases(table: LeaseTable, file: string): void {
  if (!existsSync(file)) return;
  const { leases, badLines } = parseDynamicMap(readTextFile(file));
  const [now, today] = [tableTime(), unixTime()];
  const refused = leases.sort((a, b) => a.lastUse - b.lastUse).filter((lease) =>
    !table.restore({ ...lease, lastUse: now - Math.min(Math.max(0, today - lease.lastUse), GREATEST_AGE) })
  );
  log.info`leases loaded from ${quote(file)}: ${table.count}`;
  if (badLines.length + refused.length === 0) return;
  const kept = `${file}.${today}`;
  try {
    renameSync(file, kept);
  } catch (cause) {
    throw fileError("failed", "set aside the damaged", file, cause);
  }
  if (badLines.length > 0) {
    log.warn`${quote(file)}: malformed lines: ${badLines.length}, first line ${badLines[0]}`;
  }
  if (refused.length > 0) {
    const first = formatIpv4(refused[0].ipv4);
    log.warn`${quote(file)}: leases outside the pool or already taken: ${refused.length}, first ${first}`;
  }
  log.warn`the file as it was is now ${quote(kept)}`;
}

export class LeaseKeeper {
  readonly #table: () => LeaseTable;
  readonly #file: string | undefined;
  readonly #logsChanges: boolean;
  #active = new Set<string>();
  #changes = -1;
  #swept = 0;
  #saved = 0;
  #lastFailure = "";
  #timer: ReturnType<typeof setTimeout> | undefined;

  /** `table` gives the view that has the present maps. It starts at once. */
  constructor(table: () => LeaseTable, file: string | undefined, logsChanges: boolean) {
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
    // However large and busy the pool, this takes a twentieth of the thread's time at most.
    this.#timer = setTimeout(() => this.#poll(), Math.max(POLL_MS, 20 * (performance.now() - started)));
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

  #save(leases: readonly Lease[], file: string): void {
    const offset = unixTime() - tableTime();
    const text = formatDynamicMap(leases.map((lease) => ({ ...lease, lastUse: lease.lastUse + offset })));
    const draft = `${file}.new`;
    try {
      rmSync(draft, { force: true });
      writeFileSync(draft, text, { flag: "wx", mode: 0o644, flush: true });
      renameSync(draft, file);
      [this.#saved, this.#lastFailure] = [performance.now(), ""];
    } catch (cause) {
      const { message, remedy } = fileError("failed", "save the leases to", file, cause);
      if (message !== this.#lastFailure) log.error`${message}. ${remedy}`;
      this.#lastFailure = message;
    }
  }
}
