// `npm run bench [-- NAME...]`. Run it while the machine does nothing else.
import { availableParallelism, cpus, release } from "node:os";
import process from "node:process";
import { executable } from "../support/cli.ts";
import { missing } from "../support/needs.ts";

const BENCHMARKS = {
  "xlat": { file: "./xlat.ts", needs: ["root", "iperf3", "tayga"] },
  "xlat-memory": { file: "./xlat_memory.ts", needs: ["root", "iperf3"] },
  "eam": { file: "./eam.ts", needs: [] },
  "nat64": { file: "./nat64.ts", needs: ["root", "iperf3", "tayga"] },
  "softwire": { file: "./softwire.ts", needs: ["root", "iperf3", "tayga"] },
  "kernel": { file: "./kernel.ts", needs: ["root", "iperf3", "tayga", "/usr/bin/python3"] },
  "turn": { file: "./turn.ts", needs: ["root", "turnserver", "taskset"] },
  "pcp": { file: "./pcp.ts", needs: ["root", "nft", "miniupnpd"] },
  "dhcp": { file: "./dhcp.ts", needs: ["root", "kea-dhcp6"] },
  "watching": { file: "./watching.ts", needs: ["root", "iperf3", "tmux", "python3", "ping"] },
  "map-calc": { file: "./map_calc.ts", needs: ["/usr/bin/time"] },
};

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(BENCHMARKS);
for (const name of names.filter((name) => !Object.hasOwn(BENCHMARKS, name))) {
  console.error(`There is no benchmark "${name}". There are: ${Object.keys(BENCHMARKS).join(", ")}.`);
  process.exit(2);
}

console.log(`${availableParallelism()} cores of ${cpus()[0].model}, kernel ${release()}\n`);
for (const name of names) {
  const { file, needs } = BENCHMARKS[name];
  console.log(`## ${name}\n`);
  if (missing(needs).length > 0) console.log(`Skipped: it needs ${missing(needs).join(", ")}.\n`);
  else await (await import(file)).benchmark(executable());
}
