// What the dashboard and a scraper cost a NAT64 that holds a million sessions, and what the dashboard itself takes.
import { setTimeout as sleep } from "node:timers/promises";
import { nat64Lab } from "../lab/nat64.ts";
import { iperf } from "../lab/traffic.ts";
import { eventually } from "../support/child.ts";
import { mustRun, run } from "../support/cli.ts";
import { fillTable, LARGE_POOL, MANY, startFloodable } from "./nat64_table.ts";
import { cpuSeconds, median, printTable, residentMb, verdict } from "./report.ts";

const ROUNDS = 7;
const [SPELLS, SPELL_SECONDS] = [4, 8];

const SCRAPER = `
import http.client, time
for _ in range(120):
  server = http.client.HTTPConnection("127.0.0.1:9100")
  server.request("GET", "/metrics")
  assert b"natkit_xlat_sessions " in server.getresponse().read()
  print("scraped", flush=True)
  time.sleep(1)`;

/** The dashboard on the translator's sessions, in a tmux of its own, and a scrape every second. */
async function watch(lab, executable) {
  const tmux = ["tmux", "-u", "-f", "/dev/null", "-S", lab.files.file(`tmux-${lab.children.length}`)];
  const command = (...words) => mustRun([...tmux, ...words], { env: { ...lab.env, NO_COLOR: "" } });
  const shows = (pattern) =>
    eventually(
      () => pattern.test(command("capture-pane", "-p")),
      () => `${pattern} in\n${command("capture-pane", "-p")}`,
    );
  const scraper = lab.gateway.start(["python3", "-c", SCRAPER]);
  const pid = command(
    "new-session",
    "-d",
    "-x",
    "160",
    "-y",
    "50",
    "-P",
    "-F",
    "#{pane_pid}",
    executable,
    "dashboard",
  );
  const watchers = {
    pid: Number(pid),
    async sort() {
      const first = () => /\[2001:db8:6:\S+/.exec(command("capture-pane", "-p"))?.[0];
      const before = first();
      command("send-keys", "s", "s", "r");
      await eventually(() => ![before, undefined].includes(first()));
    },
    async [Symbol.asyncDispose]() {
      run([...tmux, "kill-server"]);
      await scraper[Symbol.asyncDispose]();
    },
  };
  try {
    await shows(/natkit0/);
    command("send-keys", "2");
    await shows(/Sessions/);
    command("send-keys", "Right", "Right");
    await Promise.all([shows(/11\.9\.9\.9:/), scraper.prints(/scraped/)]);
    return watchers;
  } catch (error) {
    await watchers[Symbol.asyncDispose]();
    throw error;
  }
}

async function compareTcp(lab, executable) {
  const rates = [[], [], []];
  const measure = async () => (await iperf(lab.out, "-t 2")).sum_received.bits_per_second / 1e9;
  for (let round = 0; round < ROUNDS; round++) {
    rates[0].push(await measure());
    await using watchers = await watch(lab, executable);
    rates[1].push(await measure());
    await watchers.sort();
    rates[2].push(await measure());
  }
  printTable(
    ["TCP", "Gbit/s", "Lowest to highest", "Of unwatched"],
    ["Unwatched", "Watched", "Watched, with the sessions sorted"].map((name, index) => [
      name,
      median(rates[index]).toPrecision(3),
      [Math.min, Math.max].map((pick) => pick(...rates[index]).toPrecision(3)).join(" to "),
      `${(100 * median(rates[index]) / median(rates[0])).toFixed(0)}%`,
    ]),
  );
}

async function followDashboard(lab, executable, translator) {
  await using watchers = await watch(lab, executable);
  lab.host6.start(["ping", "-q", "-i", "0.1", "-w", `${SPELLS * SPELL_SECONDS}`, lab.out.target]);
  const rows = [];
  for (let spell = 1; spell <= SPELLS; spell++) {
    const pids = [watchers.pid, translator.pid];
    const before = pids.map(cpuSeconds);
    await sleep(SPELL_SECONDS * 1000);
    const [share, answering] = pids.map((pid, at) => 100 * (cpuSeconds(pid) - before[at]) / SPELL_SECONDS);
    const cpu = `${share.toFixed(1)}% (5: ${verdict(share < 5)})`;
    rows.push([
      `${spell * SPELL_SECONDS} s`,
      cpu,
      residentMb(watchers.pid).toFixed(0),
      `${answering.toFixed(1)}%`,
    ]);
  }
  printTable(
    ["Dashboard at 160x50, after", "Share of a core", "Resident MB", "The translator's share"],
    rows,
  );
}

export async function benchmark(executable) {
  await using lab = await nat64Lab();
  lab.router.must(`ip route add ${LARGE_POOL} via 11.0.0.1`);
  const translator = await startFloodable(
    lab,
    executable,
    "--max-sessions",
    `${MANY + 1000}`,
    "--metrics",
    "127.0.0.1:9100",
  );
  fillTable(lab);
  await compareTcp(lab, executable);
  await followDashboard(lab, executable, translator);
  console.log(`${lab.services()[0].sessions.toLocaleString("en")} sessions at the end\n`);
}
