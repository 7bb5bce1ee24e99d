// The executable's resident memory while ten million small packets cross it.
import { directLab, SIIT, startNatkit } from "../lab/topologies.ts";
import { bothWays, iperf } from "../lab/traffic.ts";
import { printTable, residentMb, verdict } from "./report.ts";

const PACKETS = 10e6;
const MOST_RUNS = 100;

export async function benchmark(executable) {
  await using lab = await directLab();
  const { pid } = await startNatkit(lab.gateway, [...SIIT, "--datapath", "userspace"], [executable]);
  const samples = [[0, residentMb(pid)]];
  for (let run = 0; run < MOST_RUNS && samples.at(-1)[0] < PACKETS; run++) {
    await iperf(bothWays(lab)[run % 2], "-u -b 0 -l 64 -t 5");
    const [{ counters }] = lab.services();
    samples.push([counters.packets4to6 + counters.packets6to4, residentMb(pid)]);
  }
  const shown = [
    samples[0],
    ...[1e6, 5e6].map((count) => samples.find(([packets]) => packets >= count)),
    samples.at(-1),
  ];
  const peak = residentMb(pid, "VmHWM");
  printTable(["Packets translated", "Resident, MB"], [
    ...shown.map(([packets, mb]) => [packets.toLocaleString("en"), mb.toFixed(1)]),
    ["Peak", `${peak.toFixed(1)} (under 100: ${verdict(peak < 100)})`],
  ]);
}
