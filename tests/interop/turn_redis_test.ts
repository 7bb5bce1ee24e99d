import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { Lab } from "../lab/lab.ts";
import { startRedis, startTurn, turnClient } from "../lab/turn.ts";
import { eventually } from "../support/child.ts";
import { NATKIT } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const REALM = "turn/realm/example.org";
const DATABASE = "ip=127.0.0.1 port=6390 dbname=2 password=hunter2";
const CLI = ["redis-cli", "-p", "6390", "-n", "2", "-a", "hunter2", "--no-auth-warning"];

testNeeding(
  ["root", "redis-server"],
  "two servers share users, secrets, peers and quotas, and outlive Redis",
  async () => {
    await using lab = new Lab();
    const host = lab.host("fleet");
    const launch = () => startRedis(host, "--port", "6390", "--requirepass", "hunter2");
    const redis = await launch();
    const ask = (...command) => host.must([...CLI, ...command]).trim();
    ask("SET", `${REALM}/user/alice/key`, createHash("md5").update("alice:example.org:secret").digest("hex"));
    ask("SADD", `${REALM}/secret`, "rest");
    ask("SADD", `${REALM}/allowed-peer-ip`, "127.0.0.8-127.0.0.9");
    ask("SET", `${REALM}/user-quota`, "2");
    const events = await host.start([...CLI, "PSUBSCRIBE", `${REALM}/*`]).prints(/psubscribe/);
    const flags = (
      address,
    ) => [
      "-L",
      address,
      "--realm",
      "example.org",
      "--redis-userdb",
      DATABASE,
      "--redis-statsdb",
      DATABASE,
      "--workers",
      "1",
    ];
    const servers = await Promise.all(
      ["127.0.0.1", "127.0.0.2"].map((address) => startTurn(host, flags(address))),
    );
    const leases = () => Number(ask("ZCARD", "natkit/v1/realm/example.org/allocations"));

    // A check holds two allocations, which is all of alice's quota.
    const call = host.start([
      ...NATKIT,
      "turn-client",
      "127.0.0.1",
      "--user",
      "alice:secret",
      "--count",
      "500",
      "--json",
    ]);
    await eventually(() => leases() === 2);
    const [overQuota, wrong, byRest] = await Promise.all([
      turnClient(host, "127.0.0.2"),
      turnClient(host, "127.0.0.2", "--user", "alice:wrong"),
      turnClient(
        host,
        "127.0.0.2",
        "--static-auth-secret",
        "rest",
        "--peer",
        "127.0.0.9:9",
        "--timeout",
        "1",
      ),
    ]);
    assert.deepEqual([overQuota.errorCode, wrong.failedStep, byRest.relay?.sent], [486, "credentials", 3]);
    await events.prints(
      /alice\/allocation\/\w+\/status\nnew lifetime=600.*natkit\/allocation\/\w+\/total_traffic\nrcvp=3, rcvb=600, /s,
    );

    await redis.signal("SIGKILL").ends();
    assert.equal(call.status, undefined);
    const [stored, remembered] = await Promise.all([
      turnClient(host, "127.0.0.2"),
      turnClient(host, "127.0.0.2", "--static-auth-secret", "rest"),
    ]);
    assert.match(stored.error, /500/);
    assert.equal(remembered.ok, true);
    assert.deepEqual([await call.ends(), JSON.parse(call.stdout).relay.lossPercent], [0, 0]);

    await launch();
    await eventually(() => lab.services().every((service) => service.redis === "connected"));
    assert.ok(servers.every(({ stderr }) => !stderr.includes("hunter2")));
  },
);
