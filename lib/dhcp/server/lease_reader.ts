import { statSync } from "node:fs";
import { DatabaseSync } from "node:sqlite";
import { messageOf, NatkitError } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import type { Lease } from "./lease.ts";
import { type Instant, leaseOf, VERSION } from "./lease_file.ts";

/** Reads a lease file without disturbing its server. */
export class LeaseReader {
  readonly #path: string;
  #database: DatabaseSync | undefined;
  #inode: number | undefined;
  #sequence = 0;
  /** When this file was last read. Rows after `#sequence` are no older. */
  #readAt = -Infinity;

  constructor(path: string) {
    this.#path = path;
  }

  /**
   * The leases that changed since the last call, in order, or with `isWhole` all that there are.
   * Undefined while no server has made the file.
   */
  read(families: readonly (4 | 6)[], at: Instant): { isWhole: boolean; leases: Lease[] } | undefined {
    try {
      const inode = statSync(this.#path, { throwIfNoEntry: false })?.ino;
      if (inode !== this.#inode) this.close();
      if (inode === undefined) return undefined;
      this.#inode = inode;
      const database = this.#database ??= new DatabaseSync(this.#path, { readOnly: true });
      database.exec("PRAGMA busy_timeout = 1000; BEGIN");
      const version = database.prepare("PRAGMA user_version").get()?.user_version;
      if (version === 0 && !database.prepare("SELECT 1 FROM sqlite_master").get()) return void this.close();
      if (version !== VERSION) {
        throw new Error(`its format is version ${version}, and this natkit reads ${VERSION}`);
      }
      const marks = database.prepare(
        "SELECT forgotten, (SELECT max(sequence) FROM leases) AS last FROM server",
      ).get();
      const since = Number(marks?.forgotten) > this.#sequence ? 0 : this.#sequence;
      const leases = database
        .prepare(`SELECT * FROM leases WHERE sequence > ? AND +family IN (${families}) ORDER BY sequence`)
        .all(since).map((row) =>
          leaseOf(row, at, Number(row.sequence) > this.#sequence ? at.now - this.#readAt : Infinity)
        );
      database.exec("COMMIT");
      this.#sequence = Math.max(Number(marks?.last ?? 0), Number(marks?.forgotten ?? 0));
      this.#readAt = at.now;
      return { isWhole: since === 0, leases };
    } catch (cause) {
      this.close();
      const message = `cannot read leases from ${quote(this.#path)}: ${messageOf(cause)}`;
      throw new NatkitError("failed", message, "Name the server's --lease-file, and run this as its user.", {
        cause,
      });
    }
  }

  close(): void {
    this.#database?.close();
    this.#database = undefined;
    this.#sequence = 0;
    this.#readAt = -Infinity;
  }
}
