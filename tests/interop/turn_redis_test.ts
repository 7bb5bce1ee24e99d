import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { Lab } from "../lab/lab.ts";
import { startRedis, startTurn, turnClient } from "../lab/turn.ts";
import { eventually } from "../support/child.ts";
import { onThisRuntime } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const REALM = "turn/realm/example.org";
const DATABASE = "ip=127.0.0.1 port=6390 dbname=2 password=hunter2";
const CLI = ["redis-cli", "-p", "6390", "-n", "2", "-a", "hunter2", "--no-auth-warning"];
const BY_REST = ["--static-auth-secret", "rest"];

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

    const connected = () => eventually(() => lab.services().every(({ redis }) => redis === "connected"));
    // A server does without Redis whenever an answer takes over a second, so a check may need another try.
    const checkUntil = (isExpected, ...flags) => {
      let report;
      return eventually(
        async () => isExpected(report = await turnClient(host, "127.0.0.2", ...flags)),
        () => `${isExpected} of ${JSON.stringify(report)}`,
      );
    };
    await connected();

    // The call holds two allocations, which is all of alice's quota.
    const call = await host.start(onThisRuntime("tests/turn/caller.ts")).prints(/echoed/);
    await eventually(() => leases() === 2);
    await Promise.all([
      checkUntil(({ errorCode }) => errorCode === 486),
      checkUntil(
        ({ failedStep, errorCode }) => failedStep === "credentials" && errorCode === 401,
        "--user",
        "alice:wrong",
      ),
      checkUntil(({ relay }) => relay?.sent === 3, ...BY_REST, "--peer", "127.0.0.9:9", "--timeout", "1"),
    ]);
    await events.prints(
      /alice\/allocation\/\w+\/status\nnew lifetime=600.*natkit\/allocation\/\w+\/total_traffic\nrcvp=3, rcvb=600, /s,
    );

    await redis.signal("SIGKILL").ends();
    const [stored, remembered] = await Promise.all([
      turnClient(host, "127.0.0.2"),
      turnClient(host, "127.0.0.2", ...BY_REST, "--timeout", "20"),
    ]);
    assert.match(stored.error, /500/);
    assert.equal(remembered.ok, true);
    await call.mark().prints(/(echoed\n){10}/);

    await launch();
    await connected();
    assert.ok(servers.every(({ stderr }) => !stderr.includes("hunter2")));
  },
);
