// Runs the tests under Bun and then under Deno. Arguments narrow the run to those files or folders.
import { spawnSync } from "node:child_process";
import { existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { availableParallelism, tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("..", import.meta.url));
const paths = process.argv.length > 2 ? process.argv.slice(2).map((path) => `./${path}`) : ["./tests"];
const work = mkdtempSync(join(tmpdir(), "natkit-tests-"));
// Live tests mostly wait, so more files run at once than there are cores.
const PARALLEL = availableParallelism() + 1;
const env = {
  ...process.env,
  DENO_JOBS: `${PARALLEL}`,
  NATKIT_EXECUTABLE: join(work, "natkit"),
  DENO_NO_UPDATE_CHECK: "1",
};

function succeeds(program: string, ...args: string[]): boolean {
  return spawnSync(program, args, { cwd: root, env, stdio: "inherit" }).status === 0;
}

const total = { passed: 0, failed: 0, skipped: 0 };

/** Adds a runtime's JUnit report to the total. A run that broke down counts as a failure. */
function tally(report: string, succeeded: boolean): void {
  const text = existsSync(report) ? readFileSync(report, "utf8") : "";
  const count = (element: RegExp): number => text.match(element)?.length ?? 0;
  const [failed, skipped] = [count(/<(failure|error)\b/g), count(/<skipped\b/g)];
  total.passed += count(/<testcase\b/g) - failed - skipped;
  total.failed += succeeded ? failed : Math.max(1, failed);
  total.skipped += skipped;
}

try {
  if (!succeeds(process.execPath, "scripts/build.ts", "executable", env.NATKIT_EXECUTABLE)) total.failed++;
  const [bunReport, denoReport] = [join(work, "bun.xml"), join(work, "deno.xml")];
  const bunFlags = [
    `--parallel=${PARALLEL}`,
    "--timeout=120000",
    "--reporter=junit",
    `--reporter-outfile=${bunReport}`,
  ];
  tally(bunReport, succeeds(process.execPath, "test", ...bunFlags, ...paths));
  const denoFlags = ["-A", "--no-check", "--parallel", `--junit-path=${denoReport}`];
  tally(denoReport, succeeds("node", "node_modules/deno/bin.cjs", "test", ...denoFlags, ...paths));
} finally {
  rmSync(work, { recursive: true, force: true });
}
console.log(`${total.passed} passed, ${total.failed} failed, ${total.skipped} skipped`);
process.exit(total.failed > 0 || (process.env.CI && total.skipped > 0) ? 1 : 0);
