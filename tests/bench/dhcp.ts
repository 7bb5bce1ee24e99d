// What a DHCP request costs as the leases grow to 100,000 and fill their pool, beside Kea.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { SERVER_ADDRESS, serverLab, startLoad, startServer } from "../dhcp/server/lab.ts";
import { hasLinkLocal } from "../lab/dhcp.ts";
import { BR, startXlat, statusOf } from "../lab/softwire.ts";
import { eventually } from "../support/child.ts";
import { printTable, residentMb, verdict } from "./report.ts";

const TOTAL = Number(process.env.NATKIT_BENCH_LEASES ?? 100_000);
const TENTH = TOTAL / 10;
const TURNS = 10;

/** Of every thread, and finer than the ticks of `cpuSeconds`. */
const cpuMicroseconds = (pid) =>
  readdirSync(`/proc/${pid}/task`)
    .reduce(
      (sum, task) => sum + parseInt(readFileSync(`/proc/${pid}/task/${task}/schedstat`, "utf8")) / 1000,
      0,
    );

/** Leases to the clients with these numbers, each of which makes two requests. */
async function lease({ lab, server }, kind, first, count) {
  const [cpu, started] = [cpuMicroseconds(server.pid), performance.now()];
  const load = startLoad(lab, kind, first, count);
  if (await load.closed !== 0) throw new Error(load.stderr);
  return {
    cost: (cpuMicroseconds(server.pid) - cpu) / count / 2,
    rate: count / (performance.now() - started) * 1000,
  };
}

/**
 * Times the second tenth of the leases on one server and the last tenth on another. They take turns, so that a shift
 * in the machine's speed hits them alike. `afterwards` gets the lab of the full one.
 */
async function fill(name, start, kind, afterwards = () => {}) {
  await using earlyLab = await serverLab();
  await using lateLab = await serverLab();
  const early = { lab: earlyLab, server: await start(earlyLab), held: TENTH, cost: 0 };
  const late = { lab: lateLab, server: await start(lateLab), held: TOTAL - TENTH, cost: 0 };
  await lease(early, kind, 0, early.held);
  const { rate } = await lease(late, kind, 0, late.held);
  for (let done = 0; done < TENTH; done += TENTH / TURNS) {
    for (const side of [early, late]) {
      side.cost += (await lease(side, kind, side.held + done, TENTH / TURNS)).cost / TURNS;
    }
  }
  return {
    name,
    early,
    late,
    rate,
    megabytes: residentMb(late.server.pid),
    remark: await afterwards(lateLab),
  };
}

async function startKea({ provider, files }) {
  const Dhcp6 = {
    "interfaces-config": { interfaces: [`access0/${SERVER_ADDRESS}`] },
    "lease-database": { type: "memfile", name: files.file("kea.csv"), "lfc-interval": 0 },
    "data-directory": files.path,
    subnet6: [{
      id: 1,
      subnet: "2001:db8:a::/64",
      "pd-pools": [{ prefix: "2001:db8:200::", "prefix-len": 39, "delegated-len": 56 }],
    }],
    loggers: [{ name: "kea-dhcp6", severity: "WARN", output_options: [{ output: "stdout" }] }],
  };
  await eventually(() => hasLinkLocal(provider, "access0"));
  const folders = ["PIDFILE", "LOCKFILE", "DHCP_DATA"].map((name) => `KEA_${name}_DIR=${files.path}`);
  const kea = provider.start([
    "env",
    ...folders,
    "kea-dhcp6",
    "-c",
    files.file("kea.json", JSON.stringify({ Dhcp6 })),
  ]);
  await eventually(() => provider.must("ss -uln").includes(":547"), () => kea.stdout + kea.stderr);
  return kea;
}

/** The BR starts on the full table, and is then timed on one more lease. */
async function follow(lab, executable) {
  const file = join(lab.env.NATKIT_STATE_DIR, "dhcp-server.sqlite");
  const br = await startXlat(lab.provider, "br0", `br --type lw4o6 --br ${BR} --leases ${file}`, [
    executable,
  ]);
  const cpu = cpuMicroseconds(br.pid);
  await startLoad(lab, "ipv4", TOTAL, 1).closed;
  await new Promise((resolve) => setTimeout(resolve, 1000));
  const cost = (cpuMicroseconds(br.pid) - cpu) / 1000;
  await eventually(() => statusOf(lab, "br0").bindingCount === TOTAL + 1);
  return `A BR that follows them takes ${cost.toFixed(0)} ms of CPU over a change, in ${
    residentMb(br.pid).toFixed(0)
  } MB.`;
}

export async function benchmark(executable) {
  const natkit = (line) => (lab) => startServer(lab, line, [executable]);
  // 63 port sets an address, and less than one address to spare.
  const last = Math.floor(TOTAL / 63);
  const results = [
    await fill("natkit, prefixes", natkit("--prefix-pool 2001:db8:200::/39,length=56"), "prefix"),
    await fill(
      "natkit, port sets",
      natkit(`--shared-pool 100.64.0.0-100.64.${last >> 8}.${last & 255},psid-length=6`),
      "ipv4",
      (lab) => follow(lab, executable),
    ),
    await fill("kea-dhcp6, prefixes", startKea, "prefix"),
  ];
  printTable(
    [
      "Server",
      `CPU µs a request, to ${2 * TENTH} leases`,
      `to ${TOTAL}`,
      "Leases a second",
      "MB",
    ],
    results.map((
      { name, early, late, rate, megabytes },
    ) => [name, early.cost.toFixed(1), late.cost.toFixed(1), rate.toFixed(0), megabytes.toFixed(0)]),
  );
  const [prefixes, shares, kea] = results;
  for (const { name, early, late } of [prefixes, shares]) {
    const growth = late.cost / early.cost;
    console.log(
      `${name}: the last requests cost ${growth.toFixed(2)} times the early ones (goal 1.5: ${
        verdict(growth <= 1.5)
      }).`,
    );
  }
  console.log(shares.remark);
  console.log(
    `Kea's CPU time over natkit's: ${
      (kea.late.cost / prefixes.late.cost).toFixed(1)
    }. Kea does not wait for the disk.\n`,
  );
}
