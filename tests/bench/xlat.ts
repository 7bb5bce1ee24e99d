// natkit, TAYGA and plain forwarding between the same three namespaces, measured by iperf3.
import { byForwarding, throughTayga, WAYS } from "../kernel/ways.ts";
import { directLab, HOST6 } from "../lab/topologies.ts";
import { inward } from "../lab/traffic.ts";
import { gigabits, kilopackets } from "./rates.ts";
import { median, printTable, verdict } from "./report.ts";

const ROUNDS = 3;
const SECONDS = 3;

/** Each sets up a gateway, and returns its two directions. */
const CONTENDERS = {
  async natkit(lab, executable) {
    return [await WAYS.SIIT(lab, executable, "--datapath userspace"), inward(lab)];
  },
  tayga: async (lab) => [await throughTayga(lab), inward(lab)],
  forwarding: (lab) => [byForwarding(lab), { ...inward(lab), target: HOST6.own }],
};

const tcp = (way) => gigabits(way, `-t ${SECONDS}`);
const udp = (way) => kilopackets(way, `-t ${SECONDS}`);

const MEASURES = [
  { name: "TCP, IPv6 to IPv4, Gbit/s", measure: tcp, direction: 0, target: 10 },
  { name: "TCP, IPv4 to IPv6, Gbit/s", measure: tcp, direction: 1, target: 10 },
  { name: "64-byte UDP, IPv6 to IPv4, kpps", measure: udp, direction: 0, target: 1 },
  { name: "64-byte UDP, IPv4 to IPv6, kpps", measure: udp, direction: 1, target: 1 },
];

export async function benchmark(executable) {
  const samples = MEASURES.map(() => ({ natkit: [], tayga: [], forwarding: [] }));
  // Round by round, so that a slow spell of the machine falls on every contender.
  for (let round = 0; round < ROUNDS; round++) {
    for (const [contender, setUp] of Object.entries(CONTENDERS)) {
      await using lab = await directLab();
      const ways = await setUp(lab, executable);
      for (const [index, { measure, direction }] of MEASURES.entries()) {
        samples[index][contender].push(await measure(ways[direction]));
      }
    }
  }
  printTable(
    ["Traffic", "natkit", "TAYGA", "Plain IPv6 forwarding", "natkit / TAYGA", "Target"],
    MEASURES.map(({ name, target }, index) => {
      const figures = Object.values(samples[index]).map(median);
      const ratio = figures[0] / figures[1];
      return [
        name,
        ...figures.map((figure) => figure.toPrecision(3)),
        ratio.toPrecision(3),
        `${target}: ${verdict(ratio >= target)}`,
      ];
    }),
  );
}
