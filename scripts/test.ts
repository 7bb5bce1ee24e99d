// Runs the tests under Bun and then under Deno. Arguments narrow the run to those files or folders.
import { spawnSync } from "node:child_process";
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync } from "node:fs";
import { availableParallelism, tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { XMLParser } from "fast-xml-parser";

const root = fileURLToPath(new URL("..", import.meta.url));
const work = mkdtempSync(join(tmpdir(), "natkit-tests-"));
// Live tests mostly wait, so more files run at once than there are cores.
const PARALLEL = availableParallelism() + 2;
const env = {
  ...process.env,
  DENO_JOBS: `${PARALLEL}`,
  NATKIT_EXECUTABLE: join(work, "natkit"),
  DENO_NO_UPDATE_CHECK: "1",
};

function testFilesIn(path: string): string[] {
  if (!statSync(join(root, path)).isDirectory()) return [`./${path}`];
  return readdirSync(join(root, path), { recursive: true, encoding: "utf8" })
    .filter((name) => /_test\.tsx?$/.test(name)).sort().map((name) => `./${join(path, name)}`);
}

function succeeds(program: string, ...args: string[]): boolean {
  return spawnSync(program, args, { cwd: root, env, stdio: "inherit" }).status === 0;
}

/** An element of a JUnit report. */
interface Element {
  readonly name?: string;
  readonly "#text"?: string;
  readonly testsuites?: Element[];
  readonly testsuite?: Element[];
  readonly testcase?: Element[];
  readonly failure?: Element[];
  readonly error?: Element[];
  readonly skipped?: Element[];
}

function casesOf({ testsuites = [], testsuite = [], testcase = [] }: Element): Element[] {
  return [...testcase, ...[...testsuites, ...testsuite].flatMap(casesOf)];
}

const parser = new XMLParser({
  ignoreAttributes: false,
  attributeNamePrefix: "",
  alwaysCreateTextNode: true,
  htmlEntities: true,
  isArray: (_name, _path, _isLeaf, isAttribute) => !isAttribute,
});
const total = { passed: 0, skipped: 0 };
const failures: string[] = [];

/** Adds a runtime's report to the total. A run that broke down counts as a failure. */
function tally(runtime: string, report: string, succeeded: boolean): void {
  const before = failures.length;
  for (const test of existsSync(report) ? casesOf(parser.parse(readFileSync(report, "utf8"))) : []) {
    const [fault] = test.failure ?? test.error ?? [];
    if (fault) failures.push(`${runtime}: ${test.name}\n${abridged(`${fault["#text"]}`)}`);
    else total[test.skipped ? "skipped" : "passed"]++;
  }
  if (!succeeded && failures.length === before) failures.push(`${runtime} broke down outside any test`);
}

/** The message is at the start, and the place at the end. */
function abridged(text: string): string {
  return text.length > 1500 ? `${text.slice(0, 900)}\n...\n${text.slice(-600)}` : text;
}

try {
  const files = (process.argv.length > 2 ? process.argv.slice(2) : ["tests"]).flatMap(testFilesIn);
  if (!succeeds(process.execPath, "scripts/build.ts", "executable", env.NATKIT_EXECUTABLE)) {
    failures.push("the executable did not build");
  }
  const [bunReport, denoReport] = [join(work, "bun.xml"), join(work, "deno.xml")];
  const bunFlags = [
    `--parallel=${PARALLEL}`,
    "--timeout=120000",
    "--reporter=junit",
    `--reporter-outfile=${bunReport}`,
  ];
  tally("Bun", bunReport, succeeds(process.execPath, "test", ...bunFlags, ...files));
  // These are slow, and test the executable or logic that other tests already run on Deno.
  const forDeno = files.filter((file) => !/(_live|\/fuzz)_test\.ts$/.test(file));
  const deno = ["node_modules/deno/bin.cjs", "test", "-A", "--no-check", "--parallel"];
  if (forDeno.length > 0) {
    tally("Deno", denoReport, succeeds("node", ...deno, `--junit-path=${denoReport}`, ...forDeno));
  }
} finally {
  rmSync(work, { recursive: true, force: true });
}
// Last, since the end of a long log may be all that is kept.
for (const failure of failures) console.log(`\nFAILED: ${failure}`);
console.log(`${total.passed} passed, ${failures.length} failed, ${total.skipped} skipped`);
process.exit(failures.length > 0 || (process.env.CI && total.skipped > 0) ? 1 : 0);
