import assert from "node:assert/strict";
import { onThisRuntime } from "../support/cli.ts";
import { HOST4, HOST6 } from "./topologies.ts";

let nextPort = 5000;

/** The port sent to and the port listened on. A way through a port forward gives its own `ports`. */
const freshPorts = () => [nextPort, nextPort++];

export const peer = (role, options) => [...onThisRuntime("tests/lab/peer.ts"), role, JSON.stringify(options)];

/** The two directions through a lab: who sends, to what address, and who receives on what address. */
export const outward = (lab) => ({
  client: lab.host6,
  target: HOST4.translated,
  server: lab.host4,
  address: HOST4.own,
});
export const inward = (lab) => ({
  client: lab.host4,
  target: HOST6.translated,
  server: lab.host6,
  address: HOST6.own,
});
export const bothWays = (lab) => [outward(lab), inward(lab)];

export function assertPings({ client, target }, flags = "") {
  // One at a time: after its first reply, ping waits only milliseconds for the last.
  const once = `ping -n -c 1 -W 10 ${flags} ${target}`;
  assert.match(client.must(`${once}; ${once}`), /\b1 received.*\b1 received/s);
}

/** Sends random bytes over TCP, and checks that the same bytes arrive. */
export async function assertTransfers({ client, target, server, address, ports }, bytes = 4 << 20) {
  const [targetPort, port] = ports ?? freshPorts();
  const sink = await server.start(peer("tcpSink", { address, port })).prints(/listening/);
  const source = client.start(peer("tcpSource", { address: target, port: targetPort, bytes }));
  assert.deepEqual([await source.ends(), await sink.ends()], [0, 0], source.stderr + sink.stderr);
  assert.match(sink.stdout, /^[\da-f]{64}\n$/);
  assert.equal(sink.stdout, source.stdout);
}

/** The same, by this datapath of each translator. `statuses` reads the status of one, or a list of several. */
export async function assertTransfersBy(datapath, statuses, way, bytes = 2 << 20) {
  const before = [statuses()].flat();
  await assertTransfers(way, bytes);
  [statuses()].flat().forEach((status, index) => {
    const growth = (name) => status.counters[name] - before[index].counters[name];
    const [inKernel, all] = [growth("packetsInKernel"), growth("packets4to6") + growth("packets6to4")];
    const report = `${status.name}, ${status.datapath}: ${inKernel} of ${all} packets in the kernel`;
    assert.ok(status.datapath === datapath && all > bytes / 1500, report);
    assert.ok(growth("bytes4to6") + growth("bytes6to4") > bytes, report);
    assert.ok(datapath === "kernel" ? inKernel > all / 2 : inKernel === 0, report);
  });
}

/** Makes one UDP send, and returns the sizes of the datagrams in which all its bytes arrive. */
export async function sendUdp({ client, target, server, address, ports }, options) {
  const [targetPort, port] = ports ?? freshPorts();
  const sink = await server.start(peer("udpSink", { address, port, bytes: options.bytes })).prints(
    /listening/,
  );
  client.must(peer("udpSource", { address: target, port: targetPort, ...options }));
  await sink.ends();
  return JSON.parse(sink.stdout);
}

/** Runs iperf3 and returns the `end` of its report. */
export async function iperf({ client, target, server, address }, flags) {
  const port = String(nextPort++);
  const sink = await server.start([
    "iperf3",
    "-s",
    "-1",
    "--forceflush",
    "-i",
    "0",
    "-B",
    address,
    "-p",
    port,
  ]).prints(/listening/);
  const source = client.start(["iperf3", "--json", "-c", target, "-p", port, ...flags.split(" ")]);
  assert.equal(await source.ends(), 0, source.stdout);
  const report = JSON.parse(source.stdout);
  assert.equal(report.error, undefined);
  await sink.ends();
  return report.end;
}
