// MAP-T and MAP-E against TAYGA, measured by iperf3, and an lw4o6 relay with a million bindings.
import { readFileSync } from "node:fs";
import { Packet } from "../../lib/ip/packet.ts";
import { collectGarbage } from "../../lib/os/runtime.ts";
import { DEFAULT_TUNING } from "../../lib/xlat/config.ts";
import { Translator } from "../../lib/xlat/core/translator.ts";
import { Count, XLAT_COUNTERS } from "../../lib/xlat/counters.ts";
import { allocateSharedState } from "../../lib/xlat/shared_state.ts";
import { parseBindingFile } from "../../lib/xlat/softwire/binding_file.ts";
import { buildBindingTable } from "../../lib/xlat/softwire/binding_table.ts";
import { configureBr } from "../../lib/xlat/softwire/br.ts";
import { throughTayga, WAYS } from "../kernel/ways.ts";
import { BR, python, startXlat } from "../lab/softwire.ts";
import { directLab, HOST4 } from "../lab/topologies.ts";
import { scratch } from "../support/cli.ts";
import { ipv4, udp } from "../support/packets.ts";
import { gigabits } from "./rates.ts";
import { cpuSeconds, median, printTable, residentMb, verdict } from "./report.ts";

const ROUNDS = 3;
const SECONDS = 3;

/** Each sets up the lab of the SIIT benchmark, with host6 as the customer, and returns the way out. */
const CONTENDERS = {
  TAYGA: throughTayga,
  ...Object.fromEntries(Object.entries(WAYS).filter(([name]) => name.startsWith("MAP"))),
};
const TARGETS = { "MAP-T, BR": 10, "MAP-E, CE and BR": 3 };

async function compareThroughput(executable) {
  const samples = Object.fromEntries(Object.keys(CONTENDERS).map((name) => [name, [[], []]]));
  // Round by round, so that a slow spell of the machine falls on every contender.
  for (let round = 0; round < ROUNDS; round++) {
    for (const [name, setUp] of Object.entries(CONTENDERS)) {
      await using lab = await directLab();
      const way = await setUp(lab, executable, "--datapath userspace");
      for (const [index, flags] of ["", " -R"].entries()) {
        // The first second, in which the runtime compiles the packet path, is left out for every contender.
        samples[name][index].push(await gigabits(way, `-t ${SECONDS} -O 1${flags}`));
      }
    }
  }
  printTable(
    ["TCP through", "Up, Gbit/s", "Down, Gbit/s", "Times one TAYGA", "Target"],
    Object.entries(samples).map(([name, directions]) => {
      const ratios = directions.map((figures, index) => median(figures) / median(samples.TAYGA[index]));
      return [
        name,
        ...directions.map((figures) => median(figures).toPrecision(3)),
        ratios.map((ratio) => ratio.toPrecision(3)).join(", "),
        name in TARGETS ? `${TARGETS[name]}: ${verdict(Math.min(...ratios) >= TARGETS[name])}` : "",
      ];
    }),
  );
}

/** 64 subscribers share each address from 100.64.0.0 on. */
const addressOf = (n) => `100.64.${n >> 14}.${(n >> 6) & 255}`;

function bindingsText(count) {
  const lines = Array.from(
    { length: count },
    (_, n) =>
      `2001:db8:1${(n >> 16).toString(16)}:${(n & 0xffff).toString(16)}::1,${addressOf(n)},${n & 63},6\n`,
  );
  return `ipv6,ipv4,psid,psid-length\n${lines.join("")}`;
}

/** Nanoseconds to encapsulate a packet in this process, each for a subscriber picked at random. */
async function packetCost(file, count) {
  const config = configureBr({
    ...DEFAULT_TUNING,
    carriage: { type: "lw4o6", br: 1n << 125n },
    rules: [],
    bindings: buildBindingTable(await parseBindingFile(readFileSync(file, "utf8"), file)),
    icmpSources: [],
  });
  const counts = XLAT_COUNTERS.allocate();
  const translator = new Translator(config, allocateSharedState(), counts, () => {});
  const [DISTINCT, SIZE] = [1 << 17, 36];
  const packets = new Uint8Array(DISTINCT * SIZE);
  for (let index = 0; index < DISTINCT; index++) {
    const n = Math.floor(Math.random() * count);
    packets.set(ipv4({ from: HOST4.own, to: addressOf(n), toPort: (n & 63) << 10 | 1 }, udp()), index * SIZE);
  }
  const packet = new Packet();
  collectGarbage();
  const times = Array.from({ length: 15 }, () => {
    const start = performance.now();
    for (let at = 0; at < packets.length; at += SIZE) {
      packet.load(packets.subarray(at, at + SIZE), 0);
      translator.translate(packet);
    }
    return (performance.now() - start) * 1e6 / DISTINCT;
  });
  if (counts[Count.packets4to6] !== DISTINCT * times.length) throw new Error("a packet found no subscriber");
  return median(times);
}

/** Nanoseconds of the relay's CPU time for each such packet, with the kernel's share. */
function liveCost(lab, pid, count) {
  const cpuNs = () => cpuSeconds(pid) * 1e9;
  const packets = () => lab.services()[0].counters.packets4to6;
  lab.gateway.must("ip -6 route add blackhole 2001:db8::/32");
  return median(Array.from({ length: ROUNDS }, () => {
    const [firstPackets, firstNs] = [packets(), cpuNs()];
    lab.host4.must(python("spray", count, 200_000));
    return (cpuNs() - firstNs) / (packets() - firstPackets);
  }));
}

async function compareTables(executable) {
  using files = scratch();
  const rows = [];
  for (const count of [1, 1_000_000]) {
    const file = files.file(`${count}.csv`, bindingsText(count));
    await using lab = await directLab();
    const start = performance.now();
    const { pid } = await startXlat(
      lab.gateway,
      "br",
      `br --type lw4o6 --bindings ${file} --br ${BR} --datapath userspace`,
      [
        executable,
      ],
    );
    const seconds = (performance.now() - start) / 1000;
    const costs = [liveCost(lab, pid, count), await packetCost(file, count)];
    rows.push({ count, seconds, costs, memory: [residentMb(pid), residentMb(pid, "VmHWM")] });
  }
  const ratios = rows[1].costs.map((cost, index) => cost / rows[0].costs[index]);
  printTable(
    ["lw4o6 bindings", "Seconds to ready", "MB now, at peak", "ns of CPU a packet", "The same without I/O"],
    [
      ...rows.map((
        { count, seconds, costs, memory },
      ) => [count, seconds.toPrecision(2), memory.map(Math.round).join(", "), ...costs.map(Math.round)]),
      [
        "Ratio",
        "",
        "",
        `${ratios[0].toPrecision(3)}, at most 2: ${verdict(ratios[0] <= 2)}`,
        ratios[1].toPrecision(3),
      ],
    ],
  );
}

export async function benchmark(executable) {
  await compareThroughput(executable);
  await compareTables(executable);
}
