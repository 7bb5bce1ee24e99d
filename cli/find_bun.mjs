// Plain JavaScript, because Node runs it: npm starts every program with Node, and natkit needs Bun.
import { spawn } from "node:child_process";
import { existsSync, readdirSync, statSync } from "node:fs";
import { createRequire } from "node:module";
import { constants } from "node:os";
import { dirname, join } from "node:path";
import process from "node:process";

const STOP_SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"];

/**
 * The Bun that npm installed. Its install script moves the executable out of the platform's package;
 * where scripts are off, a small placeholder stands there instead.
 *
 * @returns {string}
 */
export function findBun() {
  const bunPackage = dirname(createRequire(import.meta.url).resolve("bun/package.json"));
  const platformPackages = [join(bunPackage, "node_modules", "@oven"), join(bunPackage, "..", "@oven")]
    .filter((scope) => existsSync(scope))
    .flatMap((scope) => readdirSync(scope).sort().map((name) => join(scope, name)));
  const found = [bunPackage, ...platformPackages]
    .flatMap((folder) => [join(folder, "bin", "bun.exe"), join(folder, "bin", "bun")])
    .find((file) => existsSync(file) && statSync(file).size > 1e6);
  if (found !== undefined) return found;
  console.error(`natkit: npm installed no Bun for ${process.platform} on ${process.arch}`);
  console.error("Install natkit again, without --omit=optional.");
  process.exit(1);
}

/**
 * Becomes Bun where Node can; otherwise runs it as a child, and passes signals in and the status out.
 *
 * @param {string} bun
 * @param {string[]} args
 * @param {Record<string, string>} variables
 */
export function handOver(bun, args, variables) {
  const isWindows = process.platform === "win32";
  const nothing = isWindows ? "NUL" : "/dev/null";
  // Bun would otherwise obey a .env, bunfig.toml or tsconfig.json in whatever directory the user is in.
  const isolated = [
    "--no-env-file",
    "--no-install",
    `--config=${nothing}`,
    `--tsconfig-override=${nothing}`,
    ...args,
  ];
  const env = { ...process.env, ...variables };
  const stdio = descriptorsFor(args);
  // execve keeps only the standard three.
  if (process.execve && !isWindows && stdio.length === 3) {
    process.removeAllListeners("warning");
    process.execve(bun, [bun, ...isolated], env);
  }

  // Before the child exists, so that no signal ends this process alone. Windows's console tells the child
  // itself, and there `kill` would end it before it had tidied up.
  for (const signal of [...STOP_SIGNALS, "SIGQUIT", "SIGUSR1", "SIGUSR2"]) {
    process.on(signal, () => isWindows || child.kill(signal));
  }
  const child = spawn(bun, isolated, { stdio, env: { ...env, NATKIT_PARENT: String(process.pid) } });
  child.on("exit", (status, signal) => {
    // A shell leaves a loop on Ctrl-C only if the command died of the signal.
    if (STOP_SIGNALS.includes(signal)) process.removeAllListeners(signal).kill(process.pid, signal);
    process.exit(status ?? 128 + constants.signals[signal]);
  });
}

/**
 * The standard descriptors, and those that an argument names, as `<(command)` does. Node would close the low ones.
 *
 * @param {string[]} args
 */
function descriptorsFor(args) {
  const named = args.map((arg) => /\/(?:dev|proc\/self)\/fd\/(\d+)$/.exec(arg))
    .filter((match) => match && existsSync(match[0]))
    .map((match) => Number(match[1]));
  const length = Math.max(2, ...named) + 1;
  return Array.from(
    { length },
    (_, descriptor) => descriptor < 3 || named.includes(descriptor) ? "inherit" : "ignore",
  );
}
