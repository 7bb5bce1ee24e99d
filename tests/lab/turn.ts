import assert from "node:assert/strict";
import { eventually } from "../support/child.ts";
import { makeCertificate } from "../support/certificates.ts";
import { NATKIT, onThisRuntime } from "../support/cli.ts";
import { listensOn } from "./nat_lab.ts";
import { buildLab } from "./topologies.ts";
import { snapshotsOf } from "./watch.ts";

export const CREDENTIALS = ["--realm", "example.org", "--user", "alice:secret"];

/** A self-signed certificate for these subject alternative names, and the flags that give it to a server. */
export function certificateFor(files, ...names) {
  const { cert, key } = makeCertificate(files, "server", ...names);
  return { cert, key, flags: ["--cert", cert, "--pkey", key] };
}

export const startTurn = (host, flags, program = NATKIT) =>
  host.start([...program, "turn-server", ...flags]).prints(/ ready: /);

/** Debian's coturn, keeping its files in the lab. */
export async function startCoturn(host, flags, wrapper = []) {
  const { files } = host.lab;
  const own = [
    "--pidfile",
    files.file("coturn.pid"),
    "--userdb",
    files.file("coturn.db"),
    "--log-file",
    "/dev/null",
    "--simple-log",
  ];
  const coturn = host.start([
    ...wrapper,
    "turnserver",
    "-n",
    "-a",
    "--no-cli",
    "--no-stdout-log",
    ...own,
    ...flags,
  ]);
  await eventually(
    () => /udp.*tcp|tcp.*udp/s.test(host.must("ss -Hlntu sport = :3478")),
    () => coturn.stdout + coturn.stderr,
  );
  return coturn;
}

/** Runs `turn-client --json` to its end. */
export async function turnClient(host, uri, ...flags) {
  const hasOwn = flags.includes("--user") || flags.includes("--static-auth-secret");
  const client = host.start([
    ...NATKIT,
    "turn-client",
    uri,
    "--json",
    "--count",
    "3",
    ...hasOwn ? [] : ["--user", "alice:secret"],
    ...flags,
  ]);
  await client.ends();
  if (client.stdout === "") throw new Error(client.stderr);
  return { status: client.status, ...JSON.parse(client.stdout) };
}

/** client -- relay -- peer, in both families, with an echo service on the peer's port 3480. */
export const turnLab = () =>
  buildLab(async (lab) => {
    const [client, relay, peer] = ["client", "relay", "peer"].map((name) => lab.host(name));
    lab.link([client, "eth0", "192.0.2.2/24"], [relay, "front", "192.0.2.1/24"]);
    lab.link([peer, "eth0", "198.51.100.2/24"], [relay, "back", "198.51.100.1/24"], { mtu: 1400 });
    relay.must(
      "ip address add 2001:db8:1::1/64 dev front nodad; ip address add 2001:db8:2::1/64 dev back nodad",
    );
    client.must("ip address add 2001:db8:1::2/64 dev eth0 nodad");
    peer.must(`ip address add 2001:db8:2::2/64 dev eth0 nodad
      ip route add default via 198.51.100.1; ip -6 route add default via 2001:db8:2::1`);
    peer.start(["turnutils_peer", "-L", "198.51.100.2", "-L", "2001:db8:2::2"]);
    const certificate = certificateFor(lab.files, "IP:192.0.2.1");
    await listensOn(peer, "198.51.100.2:3480", "[2001:db8:2::2]:3480");
    return { client, relay, peer, certificate };
  });

export const LISTENING = ["--listening-ip", "192.0.2.1", "--listening-ip", "2001:db8:1::1", ...CREDENTIALS];

const startTraffic = (lab, ...words) =>
  lab.client.start([...onThisRuntime("tests/turn/traffic.ts"), ...words.map(String)]);

/** Runs `churn` or `flood` of tests/turn/traffic.ts to its end. */
export async function runTraffic(lab, ...words) {
  const traffic = startTraffic(lab, ...words);
  assert.equal(await traffic.closed, 0, traffic.stderr);
}

/** Starts established traffic, and returns a function that waits for new answers on each of its transports. */
export async function holdTraffic(lab, service) {
  const traffic = await startTraffic(lab, "hold", service).prints(/}\n/);
  const answers = () => Object.values(JSON.parse(traffic.stdout.slice(-200).split("\n").at(-2)));
  return async () => {
    const before = answers();
    await eventually(
      () => answers().every((count, at) => count > before[at] + 1),
      () => `more answers than ${before} in ${traffic.stdout.slice(-100)}${traffic.stderr}`,
    );
  };
}

export const statusOf = async (lab) => (await snapshotsOf(lab))[0].status;

export const startRedis = (host, ...flags) =>
  host.start(["redis-server", "--bind", "127.0.0.1", "--save", "", "--dir", host.lab.files.path, ...flags])
    .prints(/Ready to accept/);
