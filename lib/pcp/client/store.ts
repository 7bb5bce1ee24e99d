// The nonces of this user's mappings, without which a later run could neither renew nor delete them.
import type { DatabaseSync } from "node:sqlite";
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf, NatkitError } from "../../base/errors.ts";
import { tryParseAddress } from "../../ip/endpoint.ts";
import { openStateDatabase, type StateFormat } from "../../service/state_database.ts";

/** Which mapping it is. Addresses are in text, and what does not apply is empty. */
export interface MappingName {
  readonly server: string;
  readonly source: string;
  readonly thirdParty: string;
  readonly protocol: number;
  readonly port: number;
  readonly remote: string;
}

export interface StoredMapping extends MappingName {
  /** In hex. */
  readonly nonce: string;
  /** What was asked for: 1 without a port set. */
  readonly setSize: number;
  readonly filterCount: number;
  /** What was granted. The count is 0 until the server has answered. */
  readonly portCount: number;
  readonly internalPort: number;
  readonly externalAddress: string;
  readonly externalPort: number;
  readonly dialect: string;
  /** In milliseconds since 1970. */
  readonly expiresAt: number;
}

const NAME = ["server", "source", "thirdParty", "protocol", "port", "remote"] as const;
const COLUMNS: Record<keyof StoredMapping, "TEXT" | "INTEGER"> = {
  server: "TEXT",
  source: "TEXT",
  thirdParty: "TEXT",
  protocol: "INTEGER",
  port: "INTEGER",
  remote: "TEXT",
  nonce: "TEXT",
  setSize: "INTEGER",
  filterCount: "INTEGER",
  portCount: "INTEGER",
  internalPort: "INTEGER",
  externalAddress: "TEXT",
  externalPort: "INTEGER",
  dialect: "TEXT",
  expiresAt: "INTEGER",
};
const KEYS = Object.keys(COLUMNS) as (keyof StoredMapping)[];

/** A nonce outlasts its mapping, in case the clocks disagree or an answer was lost. */
const KEPT_AFTER_EXPIRY_MS = 86_400_000;
const MOST_WAIT_MS = 20_000;

const FORMAT: StateFormat<StoredMapping[]> = {
  version: 1,
  schema: `CREATE TABLE mappings (${KEYS.map((key) => `${key} ${COLUMNS[key]} NOT NULL`)},
    PRIMARY KEY (${NAME})) STRICT`,
  read(database) {
    const rows = database.prepare(`SELECT ${KEYS} FROM mappings ORDER BY ${NAME}`).all();
    const mappings = rows as unknown as StoredMapping[];
    if (mappings.some(({ nonce, source }) => !/^[\da-f]{24}$/.test(nonce) || !tryParseAddress(source))) {
      throw new Error("a mapping in it is damaged");
    }
    return mappings;
  },
};

export function isSameMapping(one: MappingName, other: MappingName): boolean {
  return NAME.every((key) => one[key] === other[key]);
}

export class MappingStore {
  readonly #database: DatabaseSync;
  /** As they were when the store was opened. */
  readonly mappings: readonly StoredMapping[];

  /** Runs `action` while no other process can, so that two runs for one mapping agree on its nonce. */
  static async use<T>(action: (store: MappingStore) => T): Promise<T> {
    for (const end = performance.now() + MOST_WAIT_MS;; await sleep(5 + 45 * Math.random())) {
      let store: MappingStore | undefined;
      try {
        return action(store = new MappingStore());
      } catch (error) {
        const isBusy = !store && error instanceof NatkitError && error.code === "in-use";
        if (store && error instanceof Error && "errcode" in error) {
          const message = `cannot store the mapping's nonce: ${messageOf(error)}`;
          throw new NatkitError("failed", message, "Free some space, or set NATKIT_STATE_DIR.", {
            cause: error,
          });
        }
        if (!isBusy || performance.now() > end) throw error;
      } finally {
        if (store) store.#database.close();
      }
    }
  }

  private constructor() {
    const { database, contents } = openStateDatabase("pcp-client.sqlite", FORMAT);
    this.#database = database;
    this.mappings = contents;
  }

  find(name: MappingName): StoredMapping | undefined {
    return this.mappings.find((mapping) => isSameMapping(mapping, name));
  }

  save(mapping: StoredMapping): void {
    this.#database.prepare(`REPLACE INTO mappings (${KEYS}) VALUES (${KEYS.map(() => "?")})`)
      .run(...KEYS.map((key) => mapping[key]));
    this.#database.prepare("DELETE FROM mappings WHERE expiresAt < ?").run(Date.now() - KEPT_AFTER_EXPIRY_MS);
  }

  remove(name: MappingName): void {
    this.#database.prepare(`DELETE FROM mappings WHERE ${NAME.map((key) => `${key} = ?`).join(" AND ")}`)
      .run(...NAME.map((key) => name[key]));
  }
}
