// The kernel datapath beside plain forwarding and TAYGA, between the same three namespaces.
import { byForwarding, exchange, throughTayga, WAYS } from "../kernel/ways.ts";
import { directLab } from "../lab/topologies.ts";
import { gigabits, kilopackets } from "./rates.ts";
import { median, printTable, verdict } from "./report.ts";

const ROUNDS = 7;
const ROUND_TRIPS = 5000;
const [PLAIN, TAYGA] = ["Plain IPv6 forwarding", "TAYGA"];
const CONTENDERS = { [PLAIN]: byForwarding, [TAYGA]: throughTayga, ...WAYS };

const MEASURES = {
  up: (way) => gigabits(way, "-t 1"),
  down: (way) => gigabits(way, "-t 1 -R"),
  udp: (way) => kilopackets(way, "-t 1"),
  latency: (way) => exchange(way, "latency", ROUND_TRIPS),
};

/** In percent of plain forwarding. */
const tcpTarget = (name) => name.startsWith("MAP-E") ? 75 : 85;
const UDP_TARGET = 2;

async function measureAll(executable) {
  const rounds = Object.fromEntries(Object.keys(CONTENDERS).map((name) => [name, []]));
  // Round by round, so that a slow spell of the machine falls on every contender.
  for (let round = 0; round < ROUNDS; round++) {
    for (const [name, setUp] of Object.entries(CONTENDERS)) {
      await using lab = await directLab();
      const way = await setUp(lab, executable, "--datapath kernel");
      const figures = {};
      for (const [measure, take] of Object.entries(MEASURES)) figures[measure] = await take(way);
      rounds[name].push(figures);
    }
  }
  return (name, measure) => median(rounds[name].map((figures) => figures[measure]));
}

export async function benchmark(executable) {
  const figure = await measureAll(executable);
  const rows = (cells) => Object.keys(CONTENDERS).map((name) => [name, ...cells(name)]);
  const target = (name, text, isMet) => name in WAYS ? `${text}: ${verdict(isMet)}` : "";
  printTable(
    ["TCP through", "Up, Gbit/s", "Down, Gbit/s", "Of plain forwarding", "Target"],
    rows((name) => {
      const shares = ["up", "down"].map((way) => 100 * figure(name, way) / figure(PLAIN, way));
      return [
        ...["up", "down"].map((way) => figure(name, way).toPrecision(3)),
        shares.map((share) => `${share.toFixed(0)}%`).join(", "),
        target(name, `${tcpTarget(name)}%`, Math.min(...shares) >= tcpTarget(name)),
      ];
    }),
  );
  printTable(
    ["64-byte UDP through", "kpps", "Times TAYGA", "Target", "Round trip, µs", "Added, µs"],
    rows((name) => {
      const ratio = figure(name, "udp") / figure(TAYGA, "udp");
      return [
        figure(name, "udp").toFixed(0),
        ratio.toFixed(2),
        target(name, UDP_TARGET, ratio >= UDP_TARGET),
        figure(name, "latency").toFixed(1),
        (figure(name, "latency") - figure(PLAIN, "latency")).toFixed(1),
      ];
    }),
  );
}
