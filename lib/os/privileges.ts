// Giving up root. glibc applies each change of identity to every thread.
import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import process from "node:process";
import { invalidInput, messageOf, NatkitError } from "../base/errors.ts";
import { parseDecimal, quote } from "../base/text.ts";
import { cString } from "./ffi.ts";
import { checked, openLibc } from "./libc.ts";

export interface Identity {
  readonly uid: number | undefined;
  readonly gid: number | undefined;
}

const HIGHEST_ID = 2 ** 31 - 1;

export function mayAdministerNetwork(): boolean {
  const CAP_NET_ADMIN = 1n << 12n;
  const effective = /^CapEff:\s*(\w+)/m.exec(readFileSync("/proc/self/status", "utf8"))?.[1] ?? "0";
  return (BigInt(`0x${effective}`) & CAP_NET_ADMIN) !== 0n;
}

/** Each is a name or a number. Without a group, the user's own is taken. */
export function findIdentity(user: string | undefined, group: string | undefined): Identity {
  const [uid, ownGid] = user === undefined ? [] : lookUp("passwd", user);
  const gid = group === undefined ? ownGid : lookUp("group", group)[0];
  if (uid === undefined || gid !== undefined) return { uid, gid };
  throw invalidInput(`user ${uid} has no account, and so no group`, "Add --group.");
}

function lookUp(database: "passwd" | "group", name: string): number[] {
  const { stdout } = spawnSync("getent", [database, "--", name], { encoding: "utf8" });
  if (stdout) return stdout.split(":").slice(2, 4).map(Number);
  const id = parseDecimal(name, 0, HIGHEST_ID);
  if (id !== undefined) return [id];
  const kind = database === "passwd" ? "user" : "group";
  throw invalidInput(
    `the ${kind} ${quote(name)} does not exist`,
    `Name one that "getent ${database}" lists.`,
  );
}

/** Makes `jail`, if any, the root directory, and then takes on the identity for good. */
export function dropPrivileges({ uid, gid }: Identity, jail: string | undefined): void {
  const system = openLibc({
    chroot: ["int", "bytes"],
    setgroups: ["int", "word", "bytes"],
    setgid: ["int", "int"],
    setuid: ["int", "int"],
  });
  const attempt = (action: string, call: () => number): void => {
    try {
      checked(call());
    } catch (cause) {
      throw new NatkitError("permission", `cannot ${action}: ${messageOf(cause)}`, "Start it as root.", {
        cause,
      });
    }
  };
  if (jail !== undefined) {
    attempt(`chroot to ${quote(jail)}`, () => system.chroot(cString(jail)));
    process.chdir("/");
  }
  if (gid !== undefined) {
    attempt("leave the supplementary groups", () => system.setgroups(0, null));
    attempt(`change to group ${gid}`, () => system.setgid(gid));
  }
  if (uid !== undefined) attempt(`change to user ${uid}`, () => system.setuid(uid));
}
