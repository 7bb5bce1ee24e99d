// Network namespaces. A namespace belongs to a thread, and a socket stays in the one it was made in.
import { readFileSync, statSync } from "node:fs";
import { cString } from "./ffi.ts";
import { checked, libc, O_CLOEXEC } from "./libc.ts";
import { AF_UNIX, SO_NETNS_COOKIE, SOCK_DGRAM, SOL_SOCKET } from "./socket_constants.ts";

export const CLONE_NEWNET = 0x40000000;

const CURRENT = "/proc/thread-self/ns/net";

/** Tells this namespace from every other, past or present. Before Linux 5.14, only from the present ones. */
export function namespaceId(): string {
  const boot = readFileSync("/proc/sys/kernel/random/boot_id", "utf8").slice(0, 8);
  const cookie = new BigUint64Array(1);
  const socket = checked(libc().socket(AF_UNIX, SOCK_DGRAM | O_CLOEXEC, 0));
  const hasCookie = libc().getsockopt(socket, SOL_SOCKET, SO_NETNS_COOKIE, cookie, Uint32Array.of(8)) === 0;
  libc().close(socket);
  return `${boot}-${hasCookie ? cookie[0] : statSync(CURRENT).ino}`;
}

/** A new namespace without a name. It ends with this process, so there is nothing to clean up. */
export class Namespace {
  readonly descriptor: number;

  constructor() {
    this.descriptor = returningHome(() => {
      checked(libc().unshare(CLONE_NEWNET));
      return openCurrent();
    });
  }

  /** Runs `action` inside. It must not be asynchronous. */
  enter<T>(action: () => T): T {
    return returningHome(() => {
      checked(libc().setns(this.descriptor, CLONE_NEWNET));
      return action();
    });
  }
}

function openCurrent(): number {
  return checked(libc().open(cString(CURRENT), O_CLOEXEC, 0));
}

function returningHome<T>(action: () => T): T {
  const home = openCurrent();
  try {
    return action();
  } finally {
    checked(libc().setns(home, CLONE_NEWNET));
    libc().close(home);
  }
}
