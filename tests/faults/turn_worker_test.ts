import assert from "node:assert/strict";
import { Lab } from "../lab/lab.ts";
import { CREDENTIALS, startRedis, startTurn, statusOf } from "../lab/turn.ts";
import { eventually } from "../support/child.ts";
import { onThisRuntime } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

/** So many that each of two workers has some, but once in 2^39 runs. */
const CALLS = 40;

testNeeding(
  ["root", "redis-server"],
  "a TURN worker that dies is replaced, and only its calls are lost",
  async () => {
    await using lab = new Lab();
    const host = lab.host("relay");
    await startRedis(host);
    host.must("ip address add 192.0.2.7/32 dev lo");
    const events = await host.start(["redis-cli", "PSUBSCRIBE", "*/status"]).prints(/psubscribe/);
    // The calls take every port and all of the quota. The ports lie below those that clients send from.
    const server = await startTurn(host, [
      ...[...CREDENTIALS, "-L", "0.0.0.0", "-E", "127.0.0.1", "--workers", "2", "--total-quota", `${CALLS}`],
      ...["--min-port", "20001", "--max-port", `${20000 + CALLS}`],
      ...["--redis-userdb", "ip=127.0.0.1", "--redis-statsdb", "ip=127.0.0.1"],
    ], onThisRuntime("tests/faults/failing_turn_worker.ts"));
    const hold = (count) =>
      host.start([...onThisRuntime("tests/turn/holder.ts"), `${count}`]).prints(/holding/);
    const sockets = (filter) => host.must(`ss -Hlnu ${filter} | wc -l`).trim();
    const leases = () => Number(host.must("redis-cli ZCARD natkit/v1/realm/example.org/allocations"));
    const published = (word) => [...events.stdout.matchAll(new RegExp(`/(\\w+)/status\\n${word}`, "g"))];
    await server.prints(/is connected.*is connected/s);
    const holder = await hold(CALLS);

    // The new worker cannot listen on an address that has gone.
    host.must("ip address delete 192.0.2.7/32 dev lo");
    await eventually(async () => (await statusOf(lab)).listening.length === 1);
    await server.signal("SIGWINCH").prints(/UDP worker 1 died.*UDP worker 1 serves again/s);
    const { allocations, counters: { allocationsLost: lost, workerRestarts } } = await statusOf(lab);
    assert.ok(lost > 0 && lost < CALLS);
    assert.deepEqual([workerRestarts, allocations], [1, CALLS - lost]);
    assert.deepEqual([sockets("src 127.0.0.1:3478"), sockets("sport gt :20000 sport lt :21000")], [
      "2",
      `${allocations}`,
    ]);
    await eventually(() => leases() === allocations && published("deleted").length === lost);
    await holder.signal("SIGWINCH").prints(/kept \d+\n/);
    assert.match(holder.stdout, new RegExp(`kept ${allocations}\n`));

    await hold(lost);
    await eventually(() => new Set(published("new").map(([, id]) => id)).size === CALLS + lost);

    const recoveries = () => server.stderr.match(/serves again/g).length;
    while (server.status === undefined) {
      const before = recoveries();
      server.signal("SIGWINCH");
      await eventually(() => recoveries() > before || server.status !== undefined, () => server.stderr);
    }
    assert.match(server.stderr, /UDP worker 1 cannot be kept running: it died 5 times in a minute/);
    assert.equal(server.status, 1);
  },
);
