// A service's SQLite file in the state directory.
import {
  accessSync,
  closeSync,
  constants,
  existsSync,
  openSync,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { DatabaseSync } from "node:sqlite";
import { messageOf, NatkitError } from "../base/errors.ts";
import { fileError, shortageError } from "../base/files.ts";
import { quote } from "../base/text.ts";
import { openStateDirectory } from "./directories.ts";
import { log } from "./log.ts";

export interface StateFormat<Contents> {
  /** From 1. */
  readonly version: number;
  /** The statements that make the tables of a new file. */
  readonly schema: string;
  /** Lets other processes open the file too. The caller must then keep a second writer out. */
  readonly allowsReaders?: boolean;
  /** By version, the statements that turn a file of it into one of the next. */
  readonly migrations?: Readonly<Record<number, string>>;
  /** Reads all that is stored, and throws the reason if it makes no sense. */
  read(database: DatabaseSync): Contents;
}

export interface StateDatabase<Contents> {
  /** Unless it `allowsReaders`, no other process can open it. A commit is on the disk when it returns. */
  readonly database: DatabaseSync;
  readonly contents: Contents;
}

/** Failures that say nothing of the file's contents. */
const CIRCUMSTANCES = /unable to open|readonly|disk I\/O|disk is full|out of memory/;

/** Opens or creates the file. One that is damaged or of an unknown version is kept under a new name, and reported. */
export function openStateDatabase<Contents>(
  fileName: string,
  format: StateFormat<Contents>,
  directory: string = openStateDirectory(),
): StateDatabase<Contents> {
  const path = join(directory, fileName);
  try {
    return open(path, format);
  } catch (error) {
    if (error instanceof NatkitError) throw error;
    const kept = setAside(path);
    log.warn`starting with nothing stored, and keeping ${quote(kept)}: ${messageOf(error)}`;
    return open(path, format);
  }
}

function setAside(path: string): string {
  let kept = `${path}.unread`;
  for (let copy = 2; existsSync(kept); copy++) kept = `${path}.unread${copy}`;
  try {
    for (const suffix of ["", "-wal", "-shm"]) {
      if (existsSync(path + suffix)) renameSync(path + suffix, kept + suffix);
    }
  } catch (cause) {
    throw fileError("failed", "set aside the unreadable", path, cause);
  }
  return kept;
}

/** SQLite says "unable to open" or "I/O error" for many things. The system may name the real one. */
function underlyingFault(path: string, cause: unknown): unknown {
  const trial = `${path}.trial`;
  try {
    // Two at once, as for the file and its log.
    const descriptor = openSync(trial, "w", 0o600);
    try {
      writeFileSync(trial, new Uint8Array(1 << 16));
    } finally {
      closeSync(descriptor);
      rmSync(trial);
    }
    accessSync(path, constants.R_OK | constants.W_OK);
    return cause;
  } catch (fault) {
    return fault;
  }
}

function open<Contents>(path: string, format: StateFormat<Contents>): StateDatabase<Contents> {
  try {
    // SQLite would let everyone read it. Closing a file drops this process's locks on it, hence the test.
    if (!existsSync(path)) closeSync(openSync(path, "a", 0o600));
  } catch (cause) {
    throw fileError("failed", "create", path, cause);
  }
  let database: DatabaseSync | undefined;
  try {
    database = new DatabaseSync(path);
    database.exec(format.allowsReaders ? "PRAGMA busy_timeout = 1000" : "PRAGMA locking_mode = EXCLUSIVE");
    database.exec("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL");
    database.exec("BEGIN EXCLUSIVE");
    prepare(database, format);
    database.exec("COMMIT");
    return { database, contents: format.read(database) };
  } catch (cause) {
    database?.close();
    if (/database is locked/.test(messageOf(cause))) {
      const message = `another process is using ${quote(path)}`;
      throw new NatkitError("in-use", message, "Stop it, or set NATKIT_STATE_DIR to another directory.");
    }
    if (CIRCUMSTANCES.test(messageOf(cause)) || shortageError(cause)) {
      throw fileError("failed", "use", path, underlyingFault(path, cause));
    }
    // Not a `NatkitError`, even if `read` threw one.
    throw new Error(messageOf(cause), { cause });
  }
}

function prepare(database: DatabaseSync, { version, schema, migrations = {} }: StateFormat<unknown>): void {
  const ask = (query: string): unknown => Object.values(database.prepare(query).get() ?? {})[0];
  if (ask("PRAGMA quick_check(1)") !== "ok") throw new Error("it is damaged");
  if (ask("SELECT count(*) FROM sqlite_master") === 0) {
    database.exec(`${schema}; PRAGMA user_version = ${version}`);
  }
  let found = Number(ask("PRAGMA user_version"));
  while (found in migrations) database.exec(`${migrations[found]}; PRAGMA user_version = ${++found}`);
  if (found !== version) throw new Error(`its format is version ${found}, and this natkit reads ${version}`);
}
