// natkit, TAYGA and plain forwarding between the same three namespaces, measured by iperf3.
import { directLab, HOST6, PREFIX, SIIT, startNatkit, startTayga } from "../lab/topologies.ts";
import { bothWays, iperf } from "../lab/traffic.ts";
import { median, printTable, verdict } from "./report.ts";

const ROUNDS = 3;
const SECONDS = 3;

/** Each sets up a gateway, and returns its two directions. */
const CONTENDERS = {
  async natkit(lab, executable) {
    await startNatkit(lab.gateway, [...SIIT, "--datapath", "userspace"], [executable]);
    return bothWays(lab);
  },
  async tayga(lab) {
    const lines = [`prefix ${PREFIX}`, "ipv4-addr 192.0.2.1", `map ${HOST6.translated} ${HOST6.own}`];
    await startTayga(lab.gateway, lines, [PREFIX, "192.0.2.0/24"]);
    return bothWays(lab);
  },
  forwarding({ host6, gateway, host4 }) {
    const far = "2001:db8:4::2";
    gateway.sysctl({ "ipv6/conf/all/forwarding": 1 });
    gateway.must("ip address add 2001:db8:4::1/64 dev lan4");
    host4.must(`ip address add ${far}/64 dev eth0; ip -6 route add default via 2001:db8:4::1`);
    return [
      { client: host6, target: far, server: host4, address: far },
      { client: host4, target: HOST6.own, server: host6, address: HOST6.own },
    ];
  },
};

const tcp = async (way) => (await iperf(way, `-t ${SECONDS}`)).sum_received.bits_per_second / 1e9;

/** What arrives, not what is sent. */
const udp = async (way) =>
  (await iperf(way, `-u -b 0 -l 64 -t ${SECONDS}`)).sum_received.bits_per_second / 8 / 64 / 1e3;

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
