import { existsSync } from "node:fs";
import { constants } from "node:os";
import process from "node:process";
import { libc } from "./libc.ts";

export const PR_SET_PDEATHSIG = 1;

let isFollowing = false;

/**
 * A natkit that another natkit process started, such as npm's launcher, is told so by NATKIT_PARENT. It
 * then gets SIGTERM when that parent dies, so that killing the visible process never leaves it behind.
 */
export function followParent(): void {
  const parent = process.env.NATKIT_PARENT;
  if (process.platform !== "linux" || parent === undefined) return;
  delete process.env.NATKIT_PARENT;
  // A variable inherited from further up names a process that is not our parent.
  isFollowing = String(process.ppid) === parent;
  keepFollowingParent();
  if (!existsSync(`/proc/${parent}`)) process.kill(process.pid, "SIGTERM");
}

/** The kernel forgets the request when the process changes its user or group. */
export function keepFollowingParent(): void {
  if (isFollowing) libc().prctl(PR_SET_PDEATHSIG, constants.signals.SIGTERM);
}
