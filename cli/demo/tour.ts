import { setImmediate as nextTurn } from "node:timers/promises";
import { NatkitError } from "../../lib/base/errors.ts";
import { buildDemoNetwork, DEMO_ADDRESSES, type DemoHosts } from "../../lib/demo/network.ts";
import { ping, transfer } from "../../lib/demo/traffic.ts";
import { parseIpv4, parseIpv6 } from "../../lib/ip/address.ts";
import { surveyServices } from "../../lib/service/control_client.ts";
import { painterFor, printJson, printLine, STDOUT } from "../framework/output.ts";
import { formatStatus } from "../status.ts";
import { buildNetwork, withServices } from "./stage.ts";

const { prefix, ipv6Host, ipv6HostInIpv4, ipv4Host, ipv4HostInIpv6 } = DEMO_ADDRESSES;
const XLAT_ARGUMENTS = ["xlat", "siit", "--prefix", prefix, "--eam", `${ipv6HostInIpv4}=${ipv6Host}`];
const PINGS = 3;
const TRANSFER_MIB = 64;

interface Options {
  readonly json: boolean;
  readonly debug: boolean;
}

/** The demo proper, inside its namespace. Returns the exit status. */
export async function runTour(options: Options): Promise<number> {
  const hosts = buildNetwork(buildDemoNetwork);
  return await withServices(
    [XLAT_ARGUMENTS],
    options.debug,
    (interrupted) => showTraffic(hosts, options, interrupted),
  );
}

async function showTraffic(
  hosts: DemoHosts,
  { json }: Options,
  interrupted: Promise<number>,
): Promise<number> {
  const paint = painterFor(STDOUT);
  // The traffic blocks this thread, so signals get their turn between steps; after one, no step follows.
  const say = async (line: string): Promise<void> => {
    if (!json) printLine(line);
    if (await Promise.race([interrupted, nextTurn()]) !== undefined) await new Promise(() => {});
  };
  await say(`Three network namespaces:

  IPv6-only host   <---->   gateway   <---->   IPv4-only host
  ${ipv6Host.padEnd(45)}${ipv4Host}

The gateway runs: ${paint("bold", `natkit ${XLAT_ARGUMENTS.join(" ")}`)}`);

  const directions = [
    { from: "IPv6", to: "IPv4", client: hosts.ipv6Host, server: hosts.ipv4Host, target: ipv4HostInIpv6 },
    { from: "IPv4", to: "IPv6", client: hosts.ipv4Host, server: hosts.ipv6Host, target: ipv6HostInIpv4 },
  ];
  const results = [];
  for (const { from, to, client, server, target } of directions) {
    const [address, listening] = from === "IPv6"
      ? [parseIpv6(target), parseIpv4(ipv4Host)]
      : [parseIpv4(target), parseIpv6(ipv6Host)];
    await say(`\nThe ${from} host reaches the ${to} host as ${target}`);
    const pingMs = ping(client, address, PINGS);
    await say(
      `  ping  ${paint("green", `${PINGS} of ${PINGS} replies`)}: ${
        pingMs.map((ms) => `${ms.toFixed(2)} ms`).join(", ")
      }`,
    );
    const tcp = transfer(client, address, server, listening, TRANSFER_MIB << 20);
    const speed = `${(tcp.bytes * 8 / tcp.seconds / 1e9).toFixed(1)} Gbit/s`;
    await say(
      `  TCP   ${TRANSFER_MIB} MiB at ${speed}, ${paint("green", "verified")} by SHA-256 (${
        tcp.sha256.slice(0, 16)
      })`,
    );
    results.push({ from, to, target, pingMs, tcp });
  }

  const { replies: [reply], failures: [failure] } = await surveyServices();
  if (reply === undefined) {
    throw failure ?? new NatkitError("failed", "the translator stopped", "Run again with --debug.");
  }
  if (json) printJson({ directions: results, counters: reply.status.counters });
  await say(
    `\n${paint("bold", "natkit status")} shows:\n\n${
      formatStatus(reply, false)
    }\n\nThe namespaces end with the demo; nothing is left behind.`,
  );
  return 0;
}
