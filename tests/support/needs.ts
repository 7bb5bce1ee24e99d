import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { test } from "node:test";

export const CORPUS = process.env.NATKIT_CORPUS ?? "";

// The Debian peers live in sbin, which a user's PATH may lack.
process.env.PATH += ":/usr/sbin:/sbin";

const isOnPath = (program) => process.env.PATH.split(":").some((folder) => existsSync(join(folder, program)));

let namespacesWork;

function canMakeNamespaces() {
  return namespacesWork ??= process.getuid?.() === 0 && existsSync("/dev/net/tun") && isOnPath("ip") &&
    spawnSync("unshare", ["--net", "true"]).status === 0;
}

/** What is absent of: `root` (with network namespaces), `corpus`, programs by name, or files by path. */
export function missing(needs) {
  return needs.flatMap((need) => {
    if (need === "root") return canMakeNamespaces() ? [] : ["root on Linux, iproute2 and /dev/net/tun"];
    if (need === "corpus") return CORPUS ? [] : ["NATKIT_CORPUS"];
    return (need.startsWith("/") ? existsSync(need) : isOnPath(need)) ? [] : [need];
  });
}

/** A test that skips, saying what it needs, where that is absent. In CI it fails instead. */
export function testNeeding(needs, name, body) {
  const absent = missing(needs).join(", ");
  if (!absent) return test(name, { timeout: 240_000 }, body);
  if (!process.env.CI) return test(`${name} (needs ${absent})`, { skip: true }, body);
  return test(name, () => {
    throw new Error(`CI skips nothing, and this test needs ${absent}`);
  });
}
