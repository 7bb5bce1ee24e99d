// Going into the background. A process with threads cannot fork, so natkit starts itself again.
import { spawn } from "node:child_process";
import { writeSync } from "node:fs";
import process from "node:process";
import { cString } from "./ffi.ts";
import { checked, libc, O_CLOEXEC, O_RDWR, openLibc } from "./libc.ts";
import { ownCommand } from "./runtime.ts";

export const IS_DAEMON: boolean = process.env.NATKIT_DAEMON === "1";

/** Runs natkit with `args` in a session of its own. Gives 0 once it serves, or its exit status if it fails. */
export function startDaemon(args: readonly string[]): Promise<number> {
  const [program, ...first] = ownCommand();
  const child = spawn(program, [...first, ...args], {
    detached: true,
    stdio: ["inherit", "pipe", "inherit"],
    env: { ...withoutParent(process.env), NATKIT_DAEMON: "1", NATKIT_INVOKED_AS: "natkit" },
  });
  return new Promise((resolve, reject) => {
    child.stdout.once("data", () => resolve(0));
    child.on("error", reject).on("close", (status) => resolve(status || 1));
  });
}

function withoutParent(variables: typeof process.env): typeof process.env {
  return Object.fromEntries(Object.entries(variables).filter(([name]) => name !== "NATKIT_PARENT"));
}

/** In the daemon, before any chroot. Returns the function that lets its starter and the terminal go. */
export function prepareToDetach(): () => void {
  const nowhere = checked(libc().open(cString("/dev/null"), O_RDWR | O_CLOEXEC, 0));
  const { dup2 } = openLibc({ dup2: ["int", "int", "int"] });
  return () => {
    process.chdir("/");
    for (const descriptor of [0, 2]) checked(dup2(nowhere, descriptor));
    writeSync(1, "\n");
    checked(dup2(nowhere, 1));
  };
}
