import process from "node:process";
import { fileURLToPath } from "node:url";

export const IS_DENO: boolean = "Deno" in globalThis;

/** Where the compiled executable has its modules, and undefined from source. The second form is Windows's. */
const EMBEDDED_ROOT = /^file:\/\/\/(\$bunfs|B:\/(~|%7E)BUN)\/root\//.exec(import.meta.url)?.[0];

/** Finds a module by its path in the project. A worker's must also be an entry point of the build. */
export function moduleUrl(path: string): URL {
  return EMBEDDED_ROOT
    ? new URL(path.replace(/\.ts$/, ".js"), EMBEDDED_ROOT)
    : new URL(`../../${path}`, import.meta.url);
}

/** The program and first arguments that start this natkit again. */
export function ownCommand(): string[] {
  if (EMBEDDED_ROOT) return [process.execPath];
  const main = fileURLToPath(moduleUrl("cli/main.ts"));
  return [process.execPath, ...IS_DENO ? ["run", "-A"] : process.execArgv, main];
}

/** Hands back memory that a burst of work left behind, where the runtime can be asked to. */
export function collectGarbage(): void {
  (globalThis as { Bun?: { gc(now: boolean): void } }).Bun?.gc(true);
}
