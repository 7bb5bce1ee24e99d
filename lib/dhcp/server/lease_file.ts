// The leases in SQLite. One server writes it, and others may read it meanwhile. Times in it are Unix milliseconds.
import { basename, dirname } from "node:path";
import type { DatabaseSync, StatementSync } from "node:sqlite";
import { NatkitError } from "../../base/errors.ts";
import { fileError } from "../../base/files.ts";
import { quote } from "../../base/text.ts";
import { formatIpv4, formatIpv6, parseIpv4, parseIpv6 } from "../../ip/address.ts";
import { formatPrefix, parseIpv6Prefix } from "../../ip/prefix.ts";
import { FileLock } from "../../os/file_lock.ts";
import { openStateDatabase } from "../../service/state_database.ts";
import { randomDuid } from "../wire/v6_options.ts";
import { type Lease, type LeaseChanges, WHOLE_ADDRESS } from "./lease.ts";

export const VERSION = 1;

/** Every write gives a lease a new `sequence`. `forgotten` is the highest that was ever deleted. */
const SCHEMA = `
  CREATE TABLE server (only INTEGER PRIMARY KEY CHECK (only = 1), duid TEXT NOT NULL, forgotten INTEGER NOT NULL) STRICT;
  CREATE TABLE leases (
    sequence INTEGER PRIMARY KEY AUTOINCREMENT,
    family INTEGER NOT NULL CHECK (family IN (4, 6)),
    client TEXT NOT NULL,
    leased TEXT NOT NULL,
    psid_offset INTEGER NOT NULL,
    psid_length INTEGER NOT NULL CHECK (psid_offset >= 0 AND psid_length >= 0 AND psid_offset + psid_length <= 16),
    psid INTEGER NOT NULL CHECK (psid >= 0 AND psid < 1 << psid_length),
    has_ended INTEGER NOT NULL,
    site TEXT NOT NULL,
    peer TEXT,
    link TEXT,
    saved_at REAL NOT NULL,
    lifetime_ms REAL NOT NULL,
    UNIQUE (family, client)
  ) STRICT;
  CREATE TRIGGER forgetting AFTER DELETE ON leases BEGIN
    UPDATE server SET forgotten = max(forgotten, old.sequence);
  END`;

/** The wall clock is taken to have been set when it has moved this far against the monotonic one. */
const JUMP_MS = 2000;

/** One instant on the caller's clock and on the wall clock. */
export interface Instant {
  readonly now: number;
  readonly unixNow: number;
}

export function thisInstant(): Instant {
  return { now: performance.now(), unixNow: Date.now() };
}

/** In the state directory, unless another file is named. */
export const LEASE_FILE_NAME = "dhcp-server.sqlite";

export class LeaseStore {
  readonly duid: Uint8Array;
  readonly #lock: FileLock;
  readonly #database: DatabaseSync;
  readonly #save: StatementSync;
  readonly #forget: StatementSync;
  /** What the wall clock was ahead by when the leases were written. */
  #lead: number;

  /** The leases come with the oldest change first. */
  static open(path: string, at: Instant): [LeaseStore, Lease[]] {
    const lock = lockBeside(path);
    try {
      const read = (database: DatabaseSync): { duid: Uint8Array; leases: Lease[] } => {
        database.prepare("INSERT OR IGNORE INTO server VALUES (1, ?, 0)").run(randomDuid().toHex());
        return {
          duid: Uint8Array.fromHex(String(database.prepare("SELECT duid FROM server").get()?.duid)),
          leases: Array.from(
            database.prepare("SELECT * FROM leases ORDER BY sequence").iterate(),
            (row) => leaseOf(row, at),
          ),
        };
      };
      const format = { version: VERSION, schema: SCHEMA, read, allowsReaders: true };
      const { database, contents } = openStateDatabase(basename(path), format, dirname(path));
      return [new LeaseStore(lock, database, contents.duid, at), contents.leases];
    } catch (error) {
      lock.release();
      throw error;
    }
  }

  private constructor(lock: FileLock, database: DatabaseSync, duid: Uint8Array, { now, unixNow }: Instant) {
    this.duid = duid;
    this.#lock = lock;
    this.#database = database;
    this.#lead = unixNow - now;
    this.#save = database.prepare("REPLACE INTO leases VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)");
    this.#forget = database.prepare("DELETE FROM leases WHERE family = ? AND client = ? AND has_ended");
  }

  /** All of it is on the disk when this returns, and none of it if this throws. */
  save({ changed, forgotten }: LeaseChanges, { now, unixNow }: Instant): void {
    this.#database.exec("BEGIN IMMEDIATE");
    try {
      for (const { holding, client, state, site, peer, link = null, expires } of changed) {
        const { offset, psidLength, psid } = holding.family === 4 ? holding : WHOLE_ADDRESS;
        const leased = holding.family === 4 ? formatIpv4(holding.address) : formatPrefix(holding);
        const place = [site, peer === undefined ? null : formatIpv6(peer), link];
        const hasEnded = Number(state === "ended");
        this.#save.run(
          holding.family,
          client,
          leased,
          offset,
          psidLength,
          psid,
          hasEnded,
          ...place,
          unixNow,
          expires - now,
        );
      }
      for (const { holding, client } of forgotten) this.#forget.run(holding.family, client);
      this.#database.exec("COMMIT");
    } finally {
      if (this.#database.isTransaction) this.#database.exec("ROLLBACK");
    }
  }

  /** If the wall clock has been set, writes the running leases again, so that a restart does not misjudge them. */
  followClock(running: () => Lease[], at: Instant): void {
    const lead = at.unixNow - at.now;
    if (Math.abs(lead - this.#lead) < JUMP_MS) return;
    this.save({ changed: running(), forgotten: [] }, at);
    this.#lead = lead;
  }

  close(): void {
    this.#database.close();
    this.#lock.release();
  }
}

function lockBeside(path: string): FileLock {
  let lock: FileLock;
  try {
    lock = new FileLock(`${path}.lock`, "file");
  } catch (cause) {
    throw fileError("failed", "create", `${path}.lock`, cause);
  }
  if (lock.tryOwn()) return lock;
  lock.release();
  throw new NatkitError(
    "in-use",
    `another server is using ${quote(path)}`,
    "Stop it, or give another --lease-file.",
  );
}

/** `mostAge` is for a row that is known to be recent, whatever the wall clock has done since. */
export function leaseOf(row: Record<string, unknown>, { now, unixNow }: Instant, mostAge = Infinity): Lease {
  const leased = String(row.leased);
  // A clock that was set back counts as no time passed.
  const elapsed = Math.min(mostAge, Math.max(0, unixNow - Number(row.saved_at)));
  return {
    client: String(row.client),
    holding: row.family === 6 ? parseIpv6Prefix(leased) : {
      family: 4,
      address: parseIpv4(leased),
      offset: Number(row.psid_offset),
      psidLength: Number(row.psid_length),
      psid: Number(row.psid),
    },
    state: row.has_ended ? "ended" : "bound",
    expires: now + Number(row.lifetime_ms) - elapsed,
    site: String(row.site),
    peer: row.peer === null ? undefined : parseIpv6(String(row.peer)),
    link: row.link === null ? undefined : String(row.link),
  };
}
