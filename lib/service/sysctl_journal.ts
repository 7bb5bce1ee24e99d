// The host settings that natkit has changed, kept in a file so that they are put back even if the process
// that changed them is killed. The services of one network namespace share it; the last to stop undoes it.
import { Buffer } from "node:buffer";
import { appendFileSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import * as z from "zod/mini";
import { messageOf, NatkitError } from "../base/errors.ts";
import { fileError } from "../base/files.ts";
import { quote } from "../base/text.ts";
import { FileLock } from "../os/file_lock.ts";
import { namespaceId } from "../os/namespace.ts";
import { ensureSysctl, readSysctl, sysctlName } from "../os/sysctl.ts";
import { log } from "./log.ts";

export type Sysctl = readonly [key: string, value: string];

export interface SysctlChange {
  /** Written in this order. */
  readonly apply: readonly Sysctl[];
  /** The keys whose present values are put back afterwards, in this order. */
  readonly restore: readonly string[];
}

const JOURNAL_VERSION = 1;

const Journal = z.object({
  version: z.literal(JOURNAL_VERSION),
  restore: z.array(z.tuple([z.string().check(z.regex(/^ipv[46]\/(?!.*\.\.\/)/)), z.string()])),
});

/** Chooses a change. `changed` has the keys that natkit's services have changed already. */
export type SysctlPlan = (changed: readonly string[]) => SysctlChange;

/** The plan of a caller that relies on no setting, and so keeps nobody from putting theirs back. */
export const NO_SYSCTLS = (): SysctlChange => ({ apply: [], restore: [] });

const journalPath = (directory: string): string => join(directory, `sysctls-${namespaceId()}.json`);

/** The keys that natkit's services have changed. The caller must be one that `changeSysctls` counts. */
export function changedSysctls(directory: string): string[] {
  return exclusively(directory, () => readJournal(journalPath(directory)).map(([key]) => key));
}

/** Makes the change that `plan` finds necessary, and returns the function that gives up our need of it. */
export function changeSysctls(directory: string, plan: SysctlPlan): () => void {
  if (plan === NO_SYSCTLS) return () => {};
  const path = journalPath(directory);
  const users = exclusively(directory, () => {
    const lock = new FileLock(path, "file");
    lock.share();
    return lock;
  });
  const release = (): void => {
    try {
      exclusively(directory, () => {
        if (users.tryOwn()) undo(path);
      });
    } catch (error) {
      log.warn`cannot put back the settings recorded in ${quote(path)}: ${messageOf(error)}`;
    }
    users.release();
  };

  try {
    exclusively(directory, () => {
      const earlier = readJournal(path);
      const { apply, restore } = plan(earlier.map(([key]) => key));
      const added = restore.filter((key) => !earlier.some(([known]) => known === key)).map((
        key,
      ) => [key, readSysctl(key)]);
      overwrite(path, JSON.stringify({ version: JOURNAL_VERSION, restore: [...added, ...earlier] }));
      for (const [key, value] of apply) applySysctl(key, value);
    });
  } catch (error) {
    release();
    throw error;
  }
  return release;
}

/** In place, since the file is also the lock. It is padded first, so that a full disk leaves it as it was. */
function overwrite(path: string, json: string): void {
  try {
    const { size } = statSync(path);
    appendFileSync(path, " ".repeat(Math.max(0, Buffer.byteLength(json) - size)));
    writeFileSync(path, json.padEnd(size), { flag: "r+" });
  } catch (cause) {
    throw fileError("failed", "record the host's settings in", path, cause);
  }
}

function exclusively<T>(directory: string, action: () => T): T {
  const lock = new FileLock(directory, "directory");
  try {
    lock.own();
    return action();
  } finally {
    lock.release();
  }
}

function applySysctl(key: string, value: string): void {
  const setting = `${sysctlName(key)}=${value}`;
  try {
    ensureSysctl(key, value);
    log.info`set ${setting}`;
  } catch (cause) {
    const remedy = `Set it beforehand with "sysctl ${setting}"; in a container, pass "--sysctl ${setting}".`;
    throw new NatkitError("permission", `cannot set ${setting}: ${messageOf(cause)}`, remedy, { cause });
  }
}

function readJournal(path: string): readonly Sysctl[] {
  const text = readFileSync(path, "utf8");
  try {
    return text.trim() === "" ? [] : Journal.parse(JSON.parse(text)).restore;
  } catch {
    writeFileSync(`${path}.damaged`, text);
    log.warn`${
      quote(path)
    } is damaged and is kept beside it as .damaged; the settings in it will not be put back`;
    return [];
  }
}

function undo(path: string): void {
  for (const [key, value] of readJournal(path)) {
    try {
      // A device may have gone since.
      if (readSysctl(key) !== undefined) ensureSysctl(key, value);
    } catch (error) {
      log.warn`cannot put back ${sysctlName(key)}=${value}: ${messageOf(error)}`;
    }
  }
  rmSync(path, { force: true });
}
