import { accessSync, constants, existsSync, lstatSync, mkdirSync, statSync } from "node:fs";
import { homedir, tmpdir } from "node:os";
import { dirname, join } from "node:path";
import process from "node:process";
import { NatkitError } from "../base/errors.ts";
import { fileError } from "../base/files.ts";
import { quote } from "../base/text.ts";

const SYSTEM_RUN_DIRECTORY = "/run/natkit";
const SYSTEM_STATE_DIRECTORY = "/var/lib/natkit";

/** Every directory that may hold this user's control sockets, the preferred one first. */
export function runDirectories(): string[] {
  const { NATKIT_RUN_DIR, XDG_RUNTIME_DIR } = process.env;
  if (NATKIT_RUN_DIR) return [NATKIT_RUN_DIR];
  const personal = XDG_RUNTIME_DIR
    ? join(XDG_RUNTIME_DIR, "natkit")
    : join(tmpdir(), `natkit-${process.geteuid?.() ?? "run"}`);
  return [SYSTEM_RUN_DIRECTORY, personal];
}

/** Creates, if need be, and returns the directory for control sockets and other files that last one boot. */
export function openRunDirectory(): string {
  return openDirectory(runDirectories(), "NATKIT_RUN_DIR");
}

function stateDirectories(): string[] {
  const { NATKIT_STATE_DIR, XDG_STATE_HOME } = process.env;
  if (NATKIT_STATE_DIR) return [NATKIT_STATE_DIR];
  return [SYSTEM_STATE_DIRECTORY, join(XDG_STATE_HOME || join(homedir(), ".local", "state"), "natkit")];
}

/** Creates, if need be, and returns the directory for what must outlast a restart. */
export function openStateDirectory(): string {
  return openDirectory(stateDirectories(), "NATKIT_STATE_DIR");
}

/** For a reader: where a service keeps this file, even one run by another user, or else where it would. */
export function findStateFile(name: string): string {
  return stateDirectories().map((directory) => join(directory, name)).find(existsSync) ??
    join(openStateDirectory(), name);
}

function openDirectory(candidates: readonly string[], variable: string): string {
  const directory = candidates.find(isOursToUse) ?? candidates[candidates.length - 1];
  try {
    mkdirSync(directory, { recursive: true, mode: 0o700 });
  } catch (cause) {
    const { message } = fileError("failed", "create the directory", directory, cause);
    throw new NatkitError("failed", message, `Set ${variable} to a directory you can write to.`, {
      cause,
    });
  }
  // Anyone could have made a default directory under /tmp before us, and would then control its files.
  // Only root can make a link in the system's directories, as systemd does.
  const owner = (directory === candidates[0] ? statSync : lstatSync)(directory).uid;
  if (!process.env[variable] && process.geteuid && owner !== process.geteuid()) {
    const remedy = `Remove it, or set ${variable} to a directory of your own.`;
    throw new NatkitError("permission", `the directory ${quote(directory)} belongs to user ${owner}`, remedy);
  }
  return directory;
}

/**
 * A directory of ours is used even if its disk is read-only, since turning to another would lose its state
 * without a word. Root keeps out of a service user's, where that user could lay traps for it.
 */
function isOursToUse(path: string): boolean {
  // Windows has no system directory of this kind, and no owner to check.
  if (!process.geteuid) return false;
  try {
    if (existsSync(path)) return statSync(path).uid === process.geteuid();
    accessSync(dirname(path), constants.W_OK);
    return true;
  } catch {
    return false;
  }
}
