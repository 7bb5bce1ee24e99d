import { spawnSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));

/** The command line that runs a TypeScript file on the runtime these tests run on. */
export function onThisRuntime(file) {
  const flags = "Deno" in globalThis ? ["run", "-A", "--quiet", "--config", join(ROOT, "deno.json")] : [];
  return [process.execPath, ...flags, join(ROOT, file)];
}

export const NATKIT = onThisRuntime("cli/main.ts");

/** Runs a program to its end. `options` are spawnSync's; `env` adds to the environment. */
export function run([program, ...args], options = {}) {
  const result = spawnSync(program, args, {
    encoding: "utf8",
    timeout: 60_000,
    maxBuffer: 1 << 28,
    ...options,
    env: { ...process.env, ...options.env },
  });
  if (result.error) throw result.error;
  return { status: result.status, stdout: result.stdout, stderr: result.stderr };
}

/** Runs a program that must succeed, and returns its stdout. */
export function mustRun(command, options = {}) {
  const { status, stdout, stderr } = run(command, options);
  if (status !== 0) throw new Error(`${command.join(" ")} exited with ${status}\n${stdout}${stderr}`);
  return stdout;
}

export function natkit(args, options = {}) {
  return run([...NATKIT, ...args], options);
}

/** A temporary directory for `using`. `file(name, content?)` gives a path in it, written if there is content. */
export function scratch() {
  const path = mkdtempSync(join(tmpdir(), "natkit-test-"));
  return {
    path,
    file(name, content = undefined) {
      if (content !== undefined) writeFileSync(join(path, name), content);
      return join(path, name);
    },
    [Symbol.dispose]: () => rmSync(path, { recursive: true, force: true }),
  };
}

let built;

/** The compiled executable: the one `npm test` built, or one built now. */
export function executable() {
  if (process.env.NATKIT_EXECUTABLE) return process.env.NATKIT_EXECUTABLE;
  if (!built) mustRun(["node", join(ROOT, "scripts/run.mjs"), "scripts/build.ts", "executable"]);
  return built = join(ROOT, "dist/natkit");
}
