// Plain JavaScript, because Node runs it: npm starts every program with Node, and natkit needs Bun.
import { spawn } from "node:child_process";
import { existsSync, readdirSync, statSync } from "node:fs";
import { createRequire } from "node:module";
import { constants } from "node:os";
import { dirname, join } from "node:path";
import process from "node:process";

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
  // Bun would otherwise obey a .env or bunfig.toml in whatever directory the user is in.
  const isolated = [
    "--no-env-file",
    "--no-install",
    `--config=${process.platform === "win32" ? "NUL" : "/dev/null"}`,
    ...args,
  ];
  const env = { ...process.env, ...variables };
  if (process.execve && process.platform !== "win32") {
    process.removeAllListeners("warning");
    process.execve(bun, [bun, ...isolated], env);
  }
  const child = spawn(bun, isolated, {
    stdio: "inherit",
    env: { ...env, NATKIT_PARENT: String(process.pid) },
  });
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2"]) {
    process.on(signal, () => child.kill(signal));
  }
  child.on("exit", (status, signal) => process.exit(status ?? 128 + constants.signals[signal]));
}
