// Neither server keeps state on disk, so the full disk here is that of the log and the control socket.
import assert from "node:assert/strict";
import { startNatkit } from "../lab/topologies.ts";
import {
  CREDENTIALS,
  holdTraffic,
  runTraffic,
  startRedis,
  startTurn,
  statusOf,
  turnClient,
  turnLab,
} from "../lab/turn.ts";
import { eventually } from "../support/child.ts";
import { executable } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";
import { asUnit, descriptorCount, FAULT_NEEDS, stateDisk, wallClock, withoutDescriptors } from "./support.ts";

const NEEDS = [...FAULT_NEEDS, "turnutils_peer", "openssl"];
const [SERVER, ADDED] = ["192.0.2.1", "192.0.2.7"];
const LEASES = "natkit/v1/realm/example.org/allocations";

/** The faults that both servers must simply sit out. `starved` runs while there are no descriptors. */
async function sitOut(lab, { server, clock, moves }, starved = () => {}) {
  for (const seconds of [86_400, -86_400, 0]) {
    await clock.jump(seconds, server);
    await moves();
  }
  {
    using _ = withoutDescriptors(server.pid);
    lab.client.must(["bash", "-c", `: >/dev/tcp/${SERVER}/3478`]);
    await starved();
    await moves();
  }
  lab.relay.must("ip link set front down; ip link set front up");
  await moves();
}

async function relayThroughFaults(datapath) {
  await using lab = await turnLab();
  const { relay, client } = lab;
  const disk = stateDisk(lab, { path: lab.env.NATKIT_RUN_DIR });
  const clock = wallClock(lab);
  let redis = await startRedis(relay);
  const ask = (...command) => relay.must(["redis-cli", ...command]).trim();
  // A dead server's allocations, which fill the quota but whose leases are over.
  ask("ZADD", LEASES, ...Array.from({ length: 20 }, (_, index) => ["1", `dead/${index}`]).flat());
  const start = () =>
    startTurn(relay, [
      ...[...CREDENTIALS, "--ms-turn", "--datapath", datapath, "--workers", "2", "--total-quota", "20"],
      ...["--redis-userdb", "ip=127.0.0.1", "--verbose", "--log-file", `${disk.path}/log`],
    ], asUnit(lab, "natkit-turn.service", clock.env));
  const allocates = async (uri = SERVER) => {
    const report = await turnClient(client, uri, "--timeout", "20");
    assert.ok(report.ok, `${datapath} ${uri}: ${report.error}`);
    return report;
  };
  const server = await start();
  const moves = await holdTraffic(lab, "turn");
  await moves();
  await eventually(() => ask("ZCARD", LEASES) === "3");
  assert.ok(Number(ask("TTL", LEASES)) > 0);

  disk.fill();
  const before = descriptorCount(server.pid);
  await runTraffic(lab, "flood", "turn", 4400, 1);
  await eventually(async () => {
    const { counters } = await statusOf(lab);
    return counters.connectionsEvicted > 0 && counters.challenges > 0;
  });
  await eventually(() => descriptorCount(server.pid) <= before + 2);
  await moves();

  // Redis hangs, dies, and comes back empty.
  redis.signal("SIGSTOP");
  await server.prints(/is failing/);
  await Promise.all([allocates(), moves()]);
  await redis.signal("SIGKILL").ends();
  await Promise.all([allocates(), moves()]);
  redis = await startRedis(relay);
  await eventually(() => ask("ZCARD", LEASES) === "3");
  ask("SET", "turn/realm/example.org/denied-peer-ip", "8.8.8.8");
  await server.prints(/denied-peer-ip is not a set/);
  ask("DEL", "turn/realm/example.org/denied-peer-ip");
  disk.free();

  await sitOut(lab, { server, clock, moves }, async () => {
    assert.equal((await turnClient(client, SERVER, "--timeout", "20")).errorCode, 508);
  });

  relay.must(`ip address add ${ADDED}/24 dev front`);
  // Until every worker has its socket, the kernel may yet deal a client to another.
  const socketsAt = (address) => relay.must(`ss -Hlntu src ${address}:3478 | cut -c-3 | sort`);
  await eventually(() => /tcp.*udp/s.test(socketsAt(ADDED)) && socketsAt(ADDED) === socketsAt(SERVER));
  for (
    const { relayedAddress } of await Promise.all(
      ["udp", "tcp"].map((name) => allocates(`turn:${ADDED}?transport=${name}`)),
    )
  ) {
    assert.equal(relayedAddress.split(":")[0], ADDED);
  }
  relay.must(`ip address delete ${ADDED}/24 dev front`);
  await eventually(async () => !(await statusOf(lab)).relayAddresses.includes(ADDED));
  await moves();
  assert.equal((await statusOf(lab)).counters.internalErrors, 0);

  await server.signal("SIGKILL").ends();
  await start();
  await allocates();
}

testNeeding(
  [...NEEDS, "redis-server"],
  "turn-server keeps its calls through faults, on both datapaths",
  async () => {
    const results = await Promise.allSettled(["batched", "portable"].map(relayThroughFaults));
    for (const { reason } of results) if (reason) throw reason;
  },
);

testNeeding(NEEDS, "stun server keeps answering through faults", async () => {
  await using lab = await turnLab();
  const disk = stateDisk(lab, { path: lab.env.NATKIT_RUN_DIR });
  const clock = wallClock(lab);
  const start = () =>
    startNatkit(
      lab.relay,
      ["stun", "server", "--listen", "0.0.0.0"],
      asUnit(lab, "natkit-stun.service", clock.env),
    );
  const answers = (address) => {
    for (const transport of ["udp", "tcp"]) {
      lab.client.must([executable(), "stun", "bind", address, "--transport", transport, "--timeout", "20"]);
    }
  };
  const server = await start();
  disk.fill();
  await runTraffic(lab, "flood", "stun", 4400, 1);
  const { counters, openConnections } = await statusOf(lab);
  assert.ok(counters.connectionsEvicted + counters.connectionsTimedOut > 0 && openConnections <= 1000);
  disk.free();
  const moves = await holdTraffic(lab, "stun");
  await sitOut(lab, { server, clock, moves });
  lab.relay.must(`ip address add ${ADDED}/24 dev front`);
  answers(ADDED);
  await server.signal("SIGKILL").ends();
  await start();
  answers(SERVER);
});
