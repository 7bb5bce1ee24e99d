// `npm run soak [-- NAME...] [--seconds N]` runs every scenario at once, for ten minutes by default.
// Each file in scenarios/ exports `scenarios`, a list of objects like this:
//
//   export const scenarios = [{
//     name: "nat64",                 // Known as FILE/NAME.
//     needs: ["root", "ping"],       // As for `testNeeding`.
//     capMb: 200,                    // The most resident memory that each service may ever have.
//     lab: () => directLab(),        // Builds the scenario's own lab, which is removed afterwards.
//     async start(lab) {             // Starts the services and the established traffic.
//       return {
//         services: { nat64: child },      // The processes to measure.
//         async load(phase, seconds) {},   // Makes load for about that long, and resolves when it is over.
//         async check() {},                // Throws unless established traffic has moved since the last call.
//       };
//     },
//   }];
//
// `phase` is "usual" (steady churn), "tenfold" (ten times that) or "flood". They run as PHASES lists. `check` is
// called every few seconds throughout and once at the end; assert the tables' caps there too. Each scenario has its
// own process, so it may block, and memory is sampled from outside. Make state expire within a twentieth of the run
// (`start` gets the run's seconds as its second argument), or the tables will still be growing.
//
// Flat means that the second round needs no more memory and descriptors than the first, within SLACK.
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { median, printTable } from "../bench/report.ts";
import { cpuSeconds, descriptorCount, residentMb } from "../faults/support.ts";
import { Child } from "../support/child.ts";
import { executable, onThisRuntime } from "../support/cli.ts";
import { chosenModules, wholeNumber } from "../support/modules.ts";
import { missing } from "../support/needs.ts";

/** Each with its share of the run. The first round brings every table and heap to its working size. */
const ROUND = [["usual", 0.1], ["tenfold", 0.075], ["flood", 0.075], ["usual", 0.25]];
const PHASES = [...ROUND, ...ROUND];
const SLACK = { megabytes: 8, share: 0.1, descriptors: 4 };
const CHECK_INTERVAL_MS = 3000;

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    seconds: { type: "string", default: "600" },
    folder: { type: "string", default: "tests/soak/scenarios" },
    drive: { type: "boolean" },
  },
});
const seconds = wholeNumber(values, "seconds");
const scenarios = await chosenModules(values.folder, "scenarios", positionals);

/** In the scenario's own process: tells the parent of each phase, and waits for it to take the last sample. */
async function drive(scenario) {
  const interrupted = new Promise((_, reject) =>
    process.on("SIGINT", () => reject(new Error("interrupted")))
  );
  await using lab = await scenario.lab();
  const { services, load, check } = await scenario.start(lab, seconds);
  const pids = Object.fromEntries(Object.entries(services).map(([name, { pid }]) => [name, pid]));
  let isOver = false;
  const loading = async () => {
    for (const [index, [phase, share]] of PHASES.entries()) {
      console.log(`soak ${JSON.stringify({ index, pids })}`);
      await Promise.all([load(phase, seconds * share), sleep(seconds * share * 1000)]);
    }
    console.log(`soak ${JSON.stringify({ index: PHASES.length, pids: {} })}`);
    isOver = true;
  };
  const checking = async () => {
    do {
      await sleep(CHECK_INTERVAL_MS);
      await check();
    } while (!isOver);
  };
  await Promise.race([Promise.all([loading(), checking()]), interrupted]);
  await sleep(1000);
}

function sample(pid) {
  try {
    const [mb, peakMb] = [residentMb(pid), residentMb(pid, "VmHWM")];
    return {
      mb,
      peakMb,
      descriptors: descriptorCount(pid),
      cpu: cpuSeconds(pid),
      at: performance.now() / 1000,
    };
  } catch {
    return undefined;
  }
}

/** A row of the table, whose last cell is "ok" or the faults. */
function judge(name, samples, capMb) {
  if (samples.includes(undefined)) return [name, "", "", "", "", "", "it ended"];
  const [first, second] = [ROUND.length - 1, PHASES.length - 1].map((index) => {
    const phase = samples.filter((sample) => sample.index === index);
    const settled = phase.slice(phase.length >> 1);
    const [start, end] = [settled[0], settled.at(-1)];
    return {
      mb: median(settled.map(({ mb }) => mb)),
      highestMb: Math.max(
        ...samples.filter((one) => one.index <= index && one.index > index - ROUND.length).map(({ mb }) =>
          mb
        ),
      ),
      descriptors: median(settled.map(({ descriptors }) => descriptors)),
      cpu: (end.cpu - start.cpu) / (end.at - start.at),
    };
  });
  const { peakMb } = samples.at(-1);
  const grew = (key) => second[key] > first[key] + Math.max(SLACK.megabytes, first[key] * SLACK.share);
  const faults = [
    // The collector moves either figure by over 10 MB, as it runs early or late. A leak raises both.
    grew("mb") && grew("highestMb") && "memory grew",
    second.descriptors > first.descriptors * (1 + SLACK.share) + SLACK.descriptors && "descriptors grew",
    !(peakMb <= capMb) && "over its cap",
  ];
  return [
    name,
    `${first.mb.toFixed(0)}, ${second.mb.toFixed(0)}`,
    `${first.highestMb.toFixed(0)}, ${second.highestMb.toFixed(0)}`,
    `${peakMb.toFixed(0)} of ${capMb}`,
    `${first.descriptors}, ${second.descriptors}`,
    `${(second.cpu * 100).toFixed(1)}%`,
    faults.filter(Boolean).join(", ") || "ok",
  ];
}

async function measure({ name, needs = [], capMb }) {
  if (missing(needs).length > 0) return [[name, "", "", "", "", "", `it needs ${missing(needs).join(", ")}`]];
  const args = [name, "--drive", "--seconds", `${seconds}`, "--folder", values.folder];
  const env = { NATKIT_EXECUTABLE: executable() };
  const driver = new Child([...onThisRuntime("tests/soak/main.ts"), ...args], { env });
  const samples = {};
  for (; driver.status === undefined; await sleep(Math.min(500, seconds * 10))) {
    const { index, pids = {} } = JSON.parse(driver.stdout.match(/(?<=^soak ).*\n/gm)?.at(-1) ?? "{}");
    for (const [service, pid] of Object.entries(pids)) {
      const taken = sample(pid);
      (samples[service] ??= []).push(taken && { index, ...taken });
    }
  }
  if (driver.status === 0) {
    return Object.entries(samples).map(([service, taken]) => judge(`${name}: ${service}`, taken, capMb));
  }
  const { index } = Object.values(samples)[0]?.findLast(Boolean) ?? {};
  console.error(`FAILED ${name}:\n${driver.stderr}`);
  return [[
    name,
    "",
    "",
    "",
    "",
    "",
    `failed in ${index === undefined ? "its start" : `phase ${index + 1}, ${PHASES[index][0]}`}`,
  ]];
}

if (values.drive) {
  await drive(scenarios[0]);
  process.exit();
}
const rows = (await Promise.all(scenarios.map(measure))).flat();
printTable(
  [
    "Service",
    "MB after each round",
    "Highest in each",
    "Peak MB",
    "Descriptors",
    "Usual CPU",
    `After ${seconds} s`,
  ],
  rows,
);
process.exit(rows.length > 0 && rows.every((row) => row.at(-1) === "ok") ? 0 : 1);
