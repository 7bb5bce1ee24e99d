// NAT64: TCP beside TAYGA, and what a million sessions cost.
import { HEADROOM, Packet } from "../../lib/ip/packet.ts";
import { Count } from "../../lib/xlat/counters.ts";
import { nat64Lab } from "../lab/nat64.ts";
import { directLab, PREFIX, startNatkit, startTayga } from "../lab/topologies.ts";
import { iperf, outward } from "../lab/traffic.ts";
import { Nat } from "../nat64/fixture.ts";
import { setFlow, STRIDE, TEMPLATE } from "./nat64_flood.ts";
import { fillTable, flood, LARGE_POOL, MANY, NAT64, startFloodable } from "./nat64_table.ts";
import { cpuSeconds, median, printTable, residentMb, verdict } from "./report.ts";

const FEW = 1000;
const ROUNDS = 3;

const CONTENDERS = {
  "natkit, --pool": (lab, executable) =>
    startNatkit(lab.gateway, [...NAT64, "--prefix", PREFIX, "--pool", "192.0.2.1"], [executable]),
  "natkit, host's address": (lab, executable) =>
    startNatkit(lab.gateway, [...NAT64, "--prefix", PREFIX], [executable]),
  "TAYGA, dynamic pool": (lab) =>
    startTayga(lab.gateway, [`prefix ${PREFIX}`, "ipv4-addr 192.0.2.1", "dynamic-pool 192.0.2.0/24"], [
      PREFIX,
      "192.0.2.0/24",
    ]),
};

async function compareTcp(executable) {
  const samples = Object.keys(CONTENDERS).map(() => [[], []]);
  for (let round = 0; round < ROUNDS; round++) {
    for (const [index, start] of Object.values(CONTENDERS).entries()) {
      await using lab = await directLab();
      await start(lab, executable);
      for (const [way, flags] of ["-t 3", "-t 3 -R"].entries()) {
        samples[index][way].push((await iperf(outward(lab), flags)).sum_received.bits_per_second / 1e9);
      }
    }
  }
  const rates = samples.map((ways) => ways.map(median));
  const cell = (rate, way, isPeer) => {
    const ratio = rate / rates.at(-1)[way];
    return `${rate.toPrecision(3)}${
      isPeer ? "" : `, ${ratio.toPrecision(3)} times (10: ${verdict(ratio >= 10)})`
    }`;
  };
  printTable(
    ["TCP, Gbit/s", "IPv6 to IPv4", "IPv4 to IPv6"],
    Object.keys(CONTENDERS).map((
      name,
      index,
    ) => [name, ...rates[index].map((rate, way) => cell(rate, way, index === rates.length - 1))]),
  );
}

/** The executable, fed from the IPv6 host. */
async function measureLive(executable) {
  await using lab = await nat64Lab();
  const { pid } = await startFloodable(lab, executable);
  const sample = () => {
    const [{ counters, sessions }] = lab.services();
    return { sessions, packets: counters.packets6to4, cpu: cpuSeconds(pid), mb: residentMb(pid) };
  };
  const measure = (flows, packets, stride) => {
    const [before, start] = [sample(), performance.now()];
    flood(lab, flows, packets, stride);
    const [seconds, after] = [(performance.now() - start) / 1000, sample()];
    return {
      ...after,
      opened: (after.sessions - before.sessions) / seconds,
      cost: (after.cpu - before.cpu) * 1e9 / (after.packets - before.packets),
    };
  };
  const steady = (flows) =>
    median(Array.from({ length: ROUNDS }, () => measure(flows, 400_000, STRIDE).cost));
  const small = measure(FEW, 100_000, 1);
  const few = steady(FEW);
  const { opened } = measure(MANY, MANY, 1);
  fillTable(lab);
  const { sessions, mb } = sample();
  return { few, many: steady(MANY), opened, sessions, bytes: (mb - small.mb) * 1e6 / (sessions - FEW) };
}

/** The translator alone, on one thread, with no system call to hide a cache miss. */
function measureInMemory() {
  const { translator } = new Nat({
    prefix: "64:ff9b::/96",
    pool: [LARGE_POOL],
    maxSessions: MANY,
    discard: true,
  });
  const packet = new Packet();
  const run = (flows, stride) => {
    const start = performance.now();
    for (let sent = 0, flow = 0; sent < MANY; sent++, flow = (flow + stride) % flows) {
      packet.bytes.set(TEMPLATE, packet.start = HEADROOM);
      packet.end = HEADROOM + TEMPLATE.length;
      setFlow(packet.view, HEADROOM, flow);
      if (translator.translate(packet) !== Count.packets6to4) throw new Error("not translated");
    }
    return (performance.now() - start) * 1e6 / MANY;
  };
  const steady = (flows) => median(Array.from({ length: ROUNDS }, () => run(flows, STRIDE)));
  const few = steady(FEW);
  const opened = 1e9 / run(MANY, 1);
  return { few, opened, many: steady(MANY) };
}

export async function benchmark(executable) {
  await compareTcp(executable);
  const live = await measureLive(executable);
  const row = (name, { few, many, opened }) => [
    name,
    few.toFixed(0),
    `${many.toFixed(0)}, ${(many / few).toFixed(2)} times (2: ${verdict(many <= 2 * few)})`,
    Math.round(opened).toLocaleString("en"),
  ];
  printTable(["CPU a packet, ns", "1,000 sessions", "1,000,000 sessions", "New sessions a second"], [
    row("The executable", live),
    row("The translator alone", measureInMemory()),
  ]);
  console.log(
    `${live.sessions.toLocaleString("en")} sessions: ${live.bytes.toFixed(0)} bytes each (200: ${
      verdict(live.bytes < 200)
    })\n`,
  );
}
