// What outlasts a restart: the device's identity and its mappings (RFC 6970 section 5.3).
import { randomBytes, randomUUID } from "node:crypto";
import type { DatabaseSync } from "node:sqlite";
import * as z from "zod/mini";
import { openStateDatabase } from "../service/state_database.ts";
import type { Mapping, MappingStore } from "./mapping.ts";

const SCHEMA = `
  CREATE TABLE device (uuid TEXT NOT NULL, nonceKey BLOB NOT NULL, starts INTEGER NOT NULL) STRICT;
  CREATE TABLE mappings (
    protocol TEXT NOT NULL, externalPort INTEGER NOT NULL, host INTEGER NOT NULL, internalPort INTEGER NOT NULL,
    natPort INTEGER, remoteHost TEXT NOT NULL, remoteAddress INTEGER, description TEXT NOT NULL,
    expiresAt INTEGER, -- Milliseconds since 1970, or null for never.
    PRIMARY KEY (protocol, externalPort), UNIQUE (protocol, host, internalPort)
  ) STRICT`;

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
}));

function read(
  database: DatabaseSync,
): { device: z.infer<typeof DeviceRow>; rows: z.infer<typeof MappingRows> } {
  database.prepare("INSERT INTO device SELECT ?, ?, 0 WHERE NOT EXISTS (SELECT * FROM device)")
    .run(randomUUID(), randomBytes(32));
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

  /** `now` is the table's clock, which starts anew in each run. */
  constructor(fileName: string, now: () => number, directory?: string) {
    const { database, contents } = openStateDatabase(
      fileName,
      { version: 1, schema: SCHEMA, read },
      directory,
    );
    this.#database = database;
    this.#now = now;
    this.uuid = contents.device.uuid;
    this.nonceKey = contents.device.nonceKey;
    this.starts = contents.device.starts + 1;
    database.prepare("UPDATE device SET starts = ?").run(this.starts);
    this.mappings = contents.rows.map(({ natPort, remoteAddress, expiresAt, ...rest }) => ({
      ...rest,
      natPort: natPort ?? undefined,
      remoteAddress: remoteAddress ?? undefined,
      expires: (expiresAt ?? Infinity) - Date.now() + now(),
    }));
  }

  put({ natPort, remoteAddress, expires, ...rest }: Mapping): void {
    this.#database.prepare(`REPLACE INTO mappings VALUES (
      :protocol, :externalPort, :host, :internalPort, :natPort, :remoteHost, :remoteAddress, :description, :expiresAt
    )`).run({
      ...rest,
      natPort: natPort ?? null,
      remoteAddress: remoteAddress ?? null,
      expiresAt: expires === Infinity ? null : Math.round(expires - this.#now() + Date.now()),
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
