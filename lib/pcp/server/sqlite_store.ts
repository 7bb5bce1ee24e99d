// Mappings and the epoch in a state file. Addresses are text, and times are milliseconds.
import type { DatabaseSync, StatementSync } from "node:sqlite";
import { type Endpoint, formatAddress, formatEndpoint, parseEndpoint } from "../../ip/endpoint.ts";
import { formatPrefix, parsePrefix } from "../../ip/prefix.ts";
import { openStateDatabase } from "../../service/state_database.ts";
import type { StoreSurroundings } from "../this_machine.ts";
import type { Mapping, MappingStore } from "./mapping.ts";
import type { Inheritance } from "./server.ts";

const SCHEMA = `
  CREATE TABLE epoch (only INTEGER PRIMARY KEY CHECK (only = 1), boot TEXT NOT NULL, start REAL NOT NULL) STRICT;
  CREATE TABLE mappings (
    protocol INTEGER NOT NULL CHECK (protocol IN (6, 17)),
    internal TEXT NOT NULL,
    remote TEXT NOT NULL,
    kind TEXT NOT NULL CHECK (kind IN ('MAP', 'PEER', 'NAT-PMP')),
    external TEXT NOT NULL,
    port_count INTEGER NOT NULL CHECK (port_count BETWEEN 1 AND 65535),
    is_exact INTEGER NOT NULL,
    filters TEXT NOT NULL,
    nonce TEXT NOT NULL CHECK (length(nonce) = iif(kind = 'NAT-PMP', 0, 24)),
    client TEXT NOT NULL,
    server TEXT NOT NULL,
    saved_at REAL NOT NULL,
    lifetime_ms REAL NOT NULL,
    user TEXT,
    boot TEXT,
    expires_on_boot REAL,
    PRIMARY KEY (protocol, internal, remote)
  ) STRICT, WITHOUT ROWID`;

const MIGRATIONS = {
  1: "ALTER TABLE mappings ADD COLUMN user TEXT",
  2: "ALTER TABLE mappings ADD COLUMN boot TEXT; ALTER TABLE mappings ADD COLUMN expires_on_boot REAL",
};

export class SqliteStore implements MappingStore {
  readonly #around: StoreSurroundings;
  readonly #database: DatabaseSync;
  readonly #save: StatementSync;
  readonly #forget: StatementSync;

  /** `now` is on the server's clock. */
  static open(name: string, around: StoreSurroundings, now: number): [SqliteStore, Inheritance] {
    const read = (database: DatabaseSync): Inheritance => {
      const epoch = database.prepare("SELECT start FROM epoch WHERE boot = ?").get(around.boot);
      const rows = database.prepare("SELECT * FROM mappings").all();
      return {
        mappings: rows.map((row) => mappingOf(row, now, around)),
        epochStart: epoch && Number(epoch.start),
      };
    };
    const format = { version: 3, schema: SCHEMA, migrations: MIGRATIONS, read };
    const { database, contents } = openStateDatabase(`pcp-server-${name}.sqlite`, format, around.directory);
    return [new SqliteStore(database, around), contents];
  }

  private constructor(database: DatabaseSync, around: StoreSurroundings) {
    this.#around = around;
    this.#database = database;
    // A commit then survives the process, but not always a power cut. So each boot starts a new epoch.
    database.exec("PRAGMA synchronous = NORMAL");
    this.#save = database.prepare(`REPLACE INTO mappings VALUES (${Array(16).fill("?")})`);
    this.#forget = database.prepare(
      "DELETE FROM mappings WHERE protocol = ? AND internal = ? AND remote = ?",
    );
  }

  save(mappings: readonly Mapping[], now: number): void {
    this.#forEach(mappings, (mapping) => {
      const { kind, external, portCount, isExact, filters, nonce, path, expires } = mapping;
      this.#save.run(
        ...keyOf(mapping),
        kind,
        formatEndpoint(external),
        portCount,
        Number(isExact),
        filters.map(({ prefix, port }) => `${formatPrefix(prefix)},${port}`).join(" "),
        nonce.toHex(),
        formatEndpoint(path.client),
        formatAddress(path.server),
        this.#around.unixNow(),
        expires - now,
        path.user ?? null,
        this.#around.boot,
        expires,
      );
    });
  }

  forget(mappings: readonly Mapping[]): void {
    this.#forEach(mappings, (mapping) => this.#forget.run(...keyOf(mapping)));
  }

  saveEpochStart(time: number): void {
    this.#database.prepare("REPLACE INTO epoch VALUES (1, ?, ?)").run(this.#around.boot, time);
  }

  close(): void {
    this.#database.close();
  }

  #forEach(mappings: readonly Mapping[], write: (mapping: Mapping) => void): void {
    if (mappings.length <= 1) return mappings.forEach(write);
    this.#database.exec("BEGIN");
    try {
      mappings.forEach(write);
      this.#database.exec("COMMIT");
    } finally {
      if (this.#database.isTransaction) this.#database.exec("ROLLBACK");
    }
  }
}

function keyOf({ protocol, internal, remote }: Mapping): [number, string, string] {
  return [protocol, formatEndpoint(internal), remote ? formatEndpoint(remote) : ""];
}

function mappingOf(row: Record<string, unknown>, now: number, around: StoreSurroundings): Mapping {
  const endpoint = (column: string): Endpoint => parseEndpoint(String(row[column]), 0, 0);
  // A clock that was set back counts as no time passed.
  const elapsed = Math.max(0, around.unixNow() - Number(row.saved_at));
  const left = row.boot === around.boot
    ? Number(row.expires_on_boot) - now
    : Number(row.lifetime_ms) - elapsed;
  return {
    kind: row.kind as Mapping["kind"],
    protocol: Number(row.protocol),
    internal: endpoint("internal"),
    external: endpoint("external"),
    remote: row.remote ? endpoint("remote") : undefined,
    portCount: Number(row.port_count),
    isExact: row.is_exact === 1,
    filters: String(row.filters).split(" ").filter(Boolean).map((filter) => {
      const [prefix, port] = filter.split(",");
      return { prefix: parsePrefix(prefix), port: Number(port) };
    }),
    nonce: Uint8Array.fromHex(String(row.nonce)),
    path: {
      client: endpoint("client"),
      server: endpoint("server").address,
      ...row.user !== null && { user: String(row.user) },
    },
    expires: now + Math.max(-1000, left),
  };
}
