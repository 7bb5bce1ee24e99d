// What a PCP request costs as the mappings grow, beside miniupnpd.
import { GATEWAY, gatewayLab, INSIDE, startMiniupnpd } from "../lab/pcp.ts";
import { startNatkit } from "../lab/topologies.ts";
import { onThisRuntime } from "../support/cli.ts";
import { median, printTable, residentMb, verdict } from "./report.ts";

const KINDS = ["create", "renew", "remove"];

/** Each size has a server of its own, and they take turns, so that a shift in the machine's speed hits them alike. */
async function measure(name, start, sizes = [100, 10_000], rounds = 11, samples = 40) {
  await using labs = new AsyncDisposableStack();
  const servers = [];
  for (const size of sizes) {
    const lab = labs.use(await gatewayLab());
    servers.push({ size, lab, pid: (await start(lab.gateway)).pid, timings: [] });
  }
  for (let round = 0; round < rounds; round++) {
    for (const { size, lab, timings } of servers) {
      const words = [INSIDE.ipv4, GATEWAY.lan, round === 0 ? size : 0, samples].map(String);
      const load = lab.inside.start([...onThisRuntime("tests/bench/pcp_load.ts"), ...words]);
      if (await load.closed !== 0) throw new Error(`${name}: ${load.stderr}`);
      timings.push(JSON.parse(load.stdout));
    }
  }
  const rows = servers.map(({ size, timings }) => ({
    name,
    size,
    ...Object.fromEntries(KINDS.map((kind) => [kind, median(timings.map((timing) => timing[kind]))])),
  }));
  return { rows, megabytes: residentMb(servers.at(-1).pid) };
}

export async function benchmark(executable) {
  const natkit = (line) => (gateway) => startNatkit(gateway, line.split(" "), [executable]);
  const ours = [
    await measure(
      "pcp server",
      natkit("pcp server --internal lan --external wan --max-ports-per-host 20000"),
    ),
    await measure(
      "xlat ce --pcp",
      natkit(
        "xlat ce --type map-t --rule 2001:db8::/40,192.0.2.0/24,8 --pd 2001:db8:12::/48 --dmr 2001:db8:ffff::/64 " +
          `--pcp ${GATEWAY.lan} --pcp-max-ports-per-host 20000`,
      ),
    ),
  ];
  // It needs many minutes to reach even 1,000.
  const peer = await measure("miniupnpd -d", startMiniupnpd, [100], 1, 9);
  printTable(
    ["Server", "Mappings", "Create, ms", "Renew, ms", "Delete, ms"],
    [...ours, peer].flatMap(({ rows }) => rows).map((
      row,
    ) => [row.name, row.size, ...KINDS.map((kind) => row[kind].toFixed(2))]),
  );
  for (const { rows, megabytes } of ours) {
    const growth = Math.max(...KINDS.map((kind) => rows.at(-1)[kind] / rows[0][kind]));
    console.log(
      `${rows[0].name}: at 10,000 mappings a request costs at most ${
        growth.toFixed(2)
      } times what it does at 100 ` +
        `(goal 1.5: ${verdict(growth <= 1.5)}), in ${megabytes.toFixed(0)} MB.`,
    );
  }
  const ratios = KINDS.map((kind) => `${kind} ${(peer.rows[0][kind] / ours[0].rows[0][kind]).toFixed(1)}`);
  console.log(`At 100 mappings, miniupnpd's time over pcp server's: ${ratios.join(", ")}.\n`);
}
