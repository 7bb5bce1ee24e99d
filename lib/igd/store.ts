// What outlasts a restart: the device's identity and its mappings (RFC 6970 section 5.3).
import { randomBytes, randomUUID } from "node:crypto";
import type { DatabaseSync } from "node:sqlite";
import * as z from "zod/mini";
import { monotonicNow } from "../os/clock.ts";
import { type StoreSurroundings, thisMachine } from "../pcp/this_machine.ts";
import { openStateDatabase } from "../service/state_database.ts";
import type { Mapping, MappingStore } from "./mapping.ts";

const SCHEMA = `
  CREATE TABLE device (uuid TEXT NOT NULL, nonceKey BLOB NOT NULL, starts INTEGER NOT NULL) STRICT;
  CREATE TABLE mappings (
    protocol TEXT NOT NULL, externalPort INTEGER NOT NULL, host INTEGER NOT NULL, internalPort INTEGER NOT NULL,
    natPort INTEGER, remoteHost TEXT NOT NULL, remoteAddress INTEGER, description TEXT NOT NULL,
    expiresAt INTEGER, -- Milliseconds since 1970, or null for never.
    boot TEXT, expiresOnBoot REAL,
    PRIMARY KEY (protocol, externalPort), UNIQUE (protocol, host, internalPort)
  ) STRICT`;

const MIGRATIONS = {
  1: "ALTER TABLE mappings ADD COLUMN boot TEXT; ALTER TABLE mappings ADD COLUMN expiresOnBoot REAL",
};

const port = z.int().check(z.gte(1), z.lte(65535));
const DeviceRow = z.object({ uuid: z.uuid(), nonceKey: z.instanceof(Uint8Array), starts: z.uint32() });
const MappingRows = z.array(z.object({
  protocol: z.enum(["tcp", "udp"]),
  externalPort: port,
  host: z.uint32(),
  internalPort: port,
  natPort: z.nullable(port),
  remoteHost: z.string(),
  remoteAddress: z.nullable(z.uint32()),
  description: z.string(),
  expiresAt: z.nullable(z.number()),
  boot: z.nullable(z.string()),
  expiresOnBoot: z.nullable(z.number()),
}));

function read(
  database: DatabaseSync,
): { device: z.infer<typeof DeviceRow>; rows: z.infer<typeof MappingRows> } {
  database.prepare("INSERT INTO device SELECT ?, ?, 0 WHERE NOT EXISTS (SELECT * FROM device)")
    .run(randomUUID(), randomBytes(32));
  database.exec("UPDATE device SET starts = starts + 1");
  const device = DeviceRow.safeParse(database.prepare("SELECT * FROM device").get());
  const rows = MappingRows.safeParse(database.prepare("SELECT * FROM mappings ORDER BY rowid").all());
  if (!device.success || !rows.success) throw new Error("it holds a value that is out of range");
  return { device: device.data, rows: rows.data };
}

export class IgdStore implements MappingStore {
  readonly uuid: string;
  /** The secret that PCP nonces are derived from. */
  readonly nonceKey: Uint8Array;
  /** This one included. */
  readonly starts: number;
  /** As they were at the start. */
  readonly mappings: readonly Mapping[];
  readonly #database: DatabaseSync;
  readonly #now: () => number;
  readonly #around: StoreSurroundings;

  /** `now` is the table's clock, which starts anew in each run. */
  constructor(fileName: string, now: () => number, around: StoreSurroundings = thisMachine()) {
    const { database, contents } = openStateDatabase(
      fileName,
      { version: 2, schema: SCHEMA, migrations: MIGRATIONS, read },
      around.directory,
    );
    this.#database = database;
    this.#now = now;
    this.#around = around;
    this.uuid = contents.device.uuid;
    this.nonceKey = contents.device.nonceKey;
    this.starts = contents.device.starts;
    this.mappings = contents.rows.map((
      { natPort, remoteAddress, expiresAt, boot, expiresOnBoot, ...rest },
    ) => ({
      ...rest,
      natPort: natPort ?? undefined,
      remoteAddress: remoteAddress ?? undefined,
      expires: now() +
        (boot === around.boot
          ? (expiresOnBoot ?? Infinity) - monotonicNow()
          : (expiresAt ?? Infinity) - around.unixNow()),
    }));
  }

  put({ natPort, remoteAddress, expires, ...rest }: Mapping): void {
    const left = expires - this.#now();
    this.#database.prepare(`REPLACE INTO mappings VALUES (
      :protocol, :externalPort, :host, :internalPort, :natPort, :remoteHost, :remoteAddress, :description,
      :expiresAt, :boot, :expiresOnBoot
    )`).run({
      ...rest,
      natPort: natPort ?? null,
      remoteAddress: remoteAddress ?? null,
      expiresAt: left === Infinity ? null : Math.round(left + this.#around.unixNow()),
      boot: this.#around.boot,
      expiresOnBoot: left === Infinity ? null : left + monotonicNow(),
    });
  }

  delete({ protocol, externalPort }: Mapping): void {
    this.#database.prepare("DELETE FROM mappings WHERE protocol = ? AND externalPort = ?").run(
      protocol,
      externalPort,
    );
  }

  close(): void {
    this.#database.close();
  }
}
