import process from "node:process";
import { fileURLToPath } from "node:url";

export const IS_DENO: boolean = "Deno" in globalThis;

/** Where Bun puts an executable's modules; the second is on Windows. */
const EMBEDDED_ROOT = /^file:\/\/\/(\$bunfs|B:\/(~|%7E)BUN)\/root\//.exec(import.meta.url)?.[0];

/** Whether this is the compiled executable, whose modules are inside it. */
export const IS_COMPILED: boolean = EMBEDDED_ROOT !== undefined;

/** Finds a module by its path in the project. A worker's must also be an entry point of the build. */
export function moduleUrl(path: string): URL {
  return IS_COMPILED
    ? new URL(path.replace(/\.ts$/, ".js"), EMBEDDED_ROOT)
    : new URL(`../../${path}`, import.meta.url);
}

/** The program and first arguments that start this natkit again. */
export function ownCommand(): string[] {
  if (IS_COMPILED) return [process.execPath];
  const main = fileURLToPath(moduleUrl("cli/main.ts"));
  return [process.execPath, ...IS_DENO ? ["run", "-A"] : process.execArgv, main];
}

/** Hands back memory that a burst of work left behind, where the runtime can be asked to. */
export function collectGarbage(): void {
  (globalThis as { Bun?: { gc(now: boolean): void } }).Bun?.gc(true);
}
