// natkit and coturn on loopback in a namespace, each pinned to one core, with the load on another.
import { Lab } from "../lab/lab.ts";
import { CREDENTIALS, startCoturn, startTurn } from "../lab/turn.ts";
import { onThisRuntime } from "../support/cli.ts";
import { median, printTable, residentMb, verdict } from "./report.ts";

const ROUNDS = 3;
const HELD = 10_000;
const COMMON = [
  "--listening-ip",
  "127.0.0.1",
  ...CREDENTIALS,
  "--allow-loopback-peers",
  "--relay-threads",
  "1",
];
const PINNED = ["taskset", "-c", "0"];

const SERVERS = {
  natkit: (host, executable) => startTurn(host, COMMON.with(-2, "--workers"), [...PINNED, executable]),
  coturn: (host) => startCoturn(host, [...COMMON, "--no-tls", "--no-dtls", "--no-rfc5780"], PINNED),
};

/** One load against a fresh server. */
async function measure(start, executable, mode, options) {
  await using lab = new Lab();
  const host = lab.host("relay");
  const server = await start(host, executable);
  const before = residentMb(server.pid);
  const load = host.start([
    "taskset",
    "-c",
    "1",
    ...onThisRuntime("tests/bench/turn_load.ts"),
    mode,
    JSON.stringify({ ...options, serverPid: server.pid }),
  ]);
  if (await load.closed !== 0) throw new Error(load.stderr);
  return {
    ...JSON.parse(load.stdout),
    residentMb: residentMb(server.pid),
    kbEach: (residentMb(server.pid) - before) * 1000 / HELD,
  };
}

const LOADS = {
  four: ["relay", { allocations: 100, inFlight: 4, seconds: 3 }],
  one: ["relay", { allocations: 100, inFlight: 1, seconds: 3 }],
  churn: ["churn", { allocations: 6000 }],
  hold: ["hold", { allocations: HELD }],
};

const above = (least) => [`at least ${least}`, (ratio) => ratio >= least];
const BELOW = ["below 1", (ratio) => ratio < 1];
const ROWS = [
  ["kpps, 100 allocations, 4 in flight each", "four", "kpps", above(2)],
  // The rate is the server's limit only while the load's core has time to spare.
  ["% busy meanwhile, the server's core", "four", "serverBusy"],
  ["% busy meanwhile, the load's core", "four", "loadBusy"],
  ["kpps, 1 in flight each", "one", "kpps", above(1)],
  ["p99 round trip with 1 in flight, ms", "one", "p99Ms", BELOW],
  ["Allocations made and deleted a second", "churn", "perSecond", above(1)],
  ["kB for each of 10,000 allocations held", "hold", "kbEach", BELOW],
  ["Resident MB with 10,000 held", "hold", "residentMb"],
];

export async function benchmark(executable) {
  const results = {};
  for (let round = 0; round < ROUNDS; round++) {
    for (const [load, [mode, options]] of Object.entries(LOADS)) {
      for (const [name, start] of Object.entries(SERVERS)) {
        (results[`${load} ${name}`] ??= []).push(await measure(start, executable, mode, options));
      }
    }
  }
  printTable(
    ["Measure", "natkit", "coturn", "natkit / coturn", "Target"],
    ROWS.map(([title, load, key, target]) => {
      const [ours, theirs] = Object.keys(SERVERS).map((name) =>
        median(results[`${load} ${name}`].map((result) => result[key]))
      );
      const figures = [ours, theirs, ours / theirs].map((figure) => Number(figure.toPrecision(3)));
      return [title, ...figures, target ? `${target[0]}: ${verdict(target[1](ours / theirs))}` : ""];
    }),
  );
}
