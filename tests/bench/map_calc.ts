// How fast map-calc starts, beside an empty compiled program, and how fast it streams, beside one that
// only copies its lines. Needs GNU time, for the peak memory.
import { spawnSync } from "node:child_process";
import { closeSync, openSync, readFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { createMapDomain } from "../../lib/map/api.ts";
import { mustRun, ROOT, scratch } from "../support/cli.ts";
import { median } from "./report.ts";

const STARTS = 100;
const RULES = 1000;
const QUERIES = 1_000_000;
const COPY_LINES = `import { createInterface } from "node:readline";
let held = "";
createInterface({ input: process.stdin })
  .on("line", (line) => { if ((held += line + "\\n").length > 65536) { process.stdout.write(held); held = ""; } })
  .on("close", () => process.stdout.write(held));`;

function elapsedMs([program, ...args], options = {}) {
  const start = performance.now();
  const { status, error } = spawnSync(program, args, { stdio: "ignore", ...options });
  if (error || status !== 0) throw new Error(`${program} ${args.join(" ")} failed`, { cause: error });
  return performance.now() - start;
}

function compile(work, name, source) {
  const flags = ["--compile", "--minify", "--bytecode", "--format=esm", `--outfile=${work.file(name)}`];
  const bun = "Bun" in globalThis ? process.execPath : join(ROOT, "node_modules/.bin/bun");
  mustRun([bun, "build", ...flags, work.file(`${name}.js`, source)], { cwd: work.path });
  return work.file(name);
}

/** Rules of four sizes, so that a lookup has several prefix lengths to try, and queries spread over them. */
function makeDomain() {
  const rules = Array.from({ length: RULES }, (_, index) => {
    const ipv4 = `10.${index >> 2}.${(index & 3) << 6}.0/${21 + index % 4}`;
    return `3fff:${index.toString(16)}::/${37 + index % 4},${ipv4},${19 - index % 4}`;
  });
  const domain = createMapDomain(rules);
  const distinct = Array.from({ length: 100_000 }, (_, count) => {
    const index = count * 7919 % RULES;
    return `10.${index >> 2}.${(index & 3) << 6}.${count % 251}:${1024 + count * 104729 % 64512}`;
  });
  return { rules, reverse: distinct, forward: distinct.map((query) => domain.lookup(query).prefix) };
}

function stream(work, command, queries, count) {
  const input = openSync(work.file("queries", `${queries.join("\n")}\n`.repeat(count / queries.length)), "r");
  const output = openSync(work.file("answers"), "w");
  const timed = ["/usr/bin/time", "--format=%M", `--output=${work.file("memory")}`, ...command];
  const ms = elapsedMs(timed, { stdio: [input, output, "inherit"] });
  [input, output].forEach(closeSync);
  const answers = parseInt(mustRun(["wc", "-l", work.file("answers")]));
  if (answers !== count) throw new Error(`${count} queries gave ${answers} answers`);
  return { rate: 1000 * count / ms, megabytes: Number(readFileSync(work.file("memory"), "utf8")) / 1024 };
}

// deno-lint-ignore require-await
export async function benchmark(executable) {
  using work = scratch();
  const empty = [compile(work, "empty", "")];
  const oneQuery = [executable, "map-calc", "--rule", "2001:db8::/40,192.0.2.0/24,16", "192.0.2.18:1232"];
  // In turns, so that other load on the machine falls on both.
  const starts = Array.from({ length: STARTS }, () => [elapsedMs(empty), elapsedMs(oneQuery)]);
  const [emptyMs, queryMs] = [0, 1].map((side) => median(starts.map((pair) => pair[side])));
  console.log("| Start | ms | Times the empty program |\n| --- | --- | --- |");
  console.log(`| An empty compiled Bun program | ${emptyMs.toFixed(1)} | 1 |`);
  console.log(`| \`map-calc\`, one query | ${queryMs.toFixed(1)} | ${(queryMs / emptyMs).toFixed(2)} |\n`);

  const { rules, reverse, forward } = makeDomain();
  const calculator = [executable, "map-calc", "--rules", work.file("rules", rules.join("\n")), "-"];
  const peer = stream(work, [compile(work, "copy", COPY_LINES)], reverse, QUERIES);
  const row = (name, count, { rate, megabytes }) =>
    console.log(
      `| ${name} | ${count} | ${Math.round(rate)} | ${(rate / peer.rate).toFixed(2)} | ${
        megabytes.toFixed(0)
      } |`,
    );
  console.log(`| Stream, ${RULES} rules | Queries | A second | Share of copying | Peak MiB |`);
  console.log("| --- | --- | --- | --- | --- |");
  row("Copying the lines with `node:readline`", QUERIES, peer);
  for (
    const [name, queries, count, ...flags] of [
      ["Address and port", reverse, QUERIES, "--field", "prefix"],
      ["Address and port", reverse, 4 * QUERIES, "--field", "prefix"],
      ["Prefix", forward, QUERIES, "--field", "ipv4"],
      ["Address and port", reverse, QUERIES / 10, "--json"],
    ]
  ) {
    row(`${name}, \`${flags.join(" ")}\``, count, stream(work, [...calculator, ...flags], queries, count));
  }
}

if (import.meta.main) await benchmark(process.argv[2] ?? join(ROOT, "dist/natkit"));
