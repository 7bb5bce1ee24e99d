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
const STEP = TOTAL / 10;

/** Of every thread, and finer than the ticks of `cpuSeconds`. */
const cpuMicroseconds = (pid) =>
  readdirSync(`/proc/${pid}/task`)
    .reduce(
      (sum, task) => sum + parseInt(readFileSync(`/proc/${pid}/task/${task}/schedstat`, "utf8")) / 1000,
      0,
    );

/** Times the second tenth of the leases, when the code is warm, and the last. Each lease takes two requests. */
async function fill(name, lab, server, kind) {
  const lease = async (from, to) => {
    const [cpu, started] = [cpuMicroseconds(server.pid), performance.now()];
    const load = startLoad(lab, kind, from * STEP, (to - from) * STEP);
    if (await load.closed !== 0) throw new Error(`${name}: ${load.stderr}`);
    return {
      cost: (cpuMicroseconds(server.pid) - cpu) / STEP / 2,
      rate: STEP / (performance.now() - started) * 1000,
    };
  };
  await lease(0, 1);
  const early = await lease(1, 2);
  await lease(2, 9);
  return { name, early, late: await lease(9, 10), megabytes: residentMb(server.pid) };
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
  const results = [];
  {
    await using lab = await serverLab();
    const server = await startServer(lab, "--prefix-pool 2001:db8:200::/39,length=56", [executable]);
    results.push(await fill("natkit, prefixes", lab, server, "prefix"));
  }
  let following;
  {
    await using lab = await serverLab();
    // 63 port sets an address, and less than one address to spare.
    const last = Math.floor(TOTAL / 63);
    const server = await startServer(
      lab,
      `--shared-pool 100.64.0.0-100.64.${last >> 8}.${last & 255},psid-length=6`,
      [executable],
    );
    results.push(await fill("natkit, port sets", lab, server, "ipv4"));
    following = await follow(lab, executable);
  }
  {
    await using lab = await serverLab();
    results.push(await fill("kea-dhcp6, prefixes", lab, await startKea(lab), "prefix"));
  }
  printTable(
    [
      "Server",
      `CPU µs a request, to ${2 * STEP} leases`,
      `to ${TOTAL}`,
      `Leases a second, to ${TOTAL}`,
      "MB",
    ],
    results.map((
      { name, early, late, megabytes },
    ) => [name, early.cost.toFixed(1), late.cost.toFixed(1), late.rate.toFixed(0), megabytes.toFixed(0)]),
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
  console.log(following);
  console.log(
    `Kea's CPU time over natkit's: ${
      (kea.late.cost / prefixes.late.cost).toFixed(1)
    }. Kea does not wait for the disk.\n`,
  );
}
