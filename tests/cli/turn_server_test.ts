import assert from "node:assert/strict";
import { existsSync, readFileSync, renameSync } from "node:fs";
import { Lab } from "../lab/lab.ts";
import { certificateFor, LISTENING, startTurn, turnClient, turnLab } from "../lab/turn.ts";
import { eventually } from "../support/child.ts";
import { NATKIT, onThisRuntime } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const NEEDS = ["root", "turnutils_peer", "openssl"];
const SERVER = "192.0.2.1";
const PATIENT = ["--timeout", "20"];

testNeeding(NEEDS, "the check names the step that fails", async () => {
  await using lab = await turnLab();
  await startTurn(lab.relay, [...LISTENING, ...lab.certificate.flags, "--no-tcp-relay"]);
  await Promise.all([
    ["dns", /absent.example/, "turn:absent.example"],
    ["reachability", /3479/, `turn:${SERVER}:3479?transport=tcp`],
    ["reachability", /certificate/, `turns:${SERVER}`],
    ["reachability", /certificate/, "turns:[2001:db8:1::1]?transport=udp", "--ca", lab.certificate.cert],
    ["credentials", /401/, SERVER, "--user", "alice:wrong"],
    ["allocation", /442/, SERVER, "--tcp-relay"],
    ["relay", /403/, SERVER, "--peer", "10.0.0.1:7"],
    ["relay", /403/, SERVER, "--peer", "198.51.100.1:3478"],
    ["relay", /ICMP type 3 code 3/, SERVER, "--peer", "198.51.100.2:9", "--timeout", "8"],
  ].map(async ([step, cause, ...args]) => {
    const { status, failedStep, error } = await turnClient(lab.client, ...args);
    assert.deepEqual([status, failedStep], [1, step], `${args} ${error}`);
    assert.match(error, cause);
  }));
});

testNeeding(
  [...NEEDS, "nft"],
  "DF, ICMP errors, the traffic class and the TTL cross the real sockets",
  async () => {
    await using lab = await turnLab();
    await startTurn(lab.relay, LISTENING);
    const table = (hook, rule) =>
      `nft 'table ip t { chain c { type filter hook ${hook} priority 0; ${rule}; }; }'`;
    lab.client.must(table("output", "udp dport 3478 ip dscp set ef ip ttl set 20"));
    lab.peer.must(table("input", "udp dport 3480 ip dscp ef ip ttl 19 counter"));
    const probe = lab.client.start(onThisRuntime("tests/turn/header_probe.ts"));
    assert.equal(await probe.ends(), 0, probe.stderr);
    const expected = [{ type: 3, code: 3, mtu: 0 }, { type: 3, code: 4, mtu: 1400 }, 1380];
    assert.deepEqual(JSON.parse(probe.stdout), {
      udp: expected,
      tcp: expected,
      burst: [...Array(20).keys()],
    });
    assert.match(lab.peer.must("nft list ruleset"), /counter packets [1-9]/);
  },
);

testNeeding(
  NEEDS,
  "a reload changes users, certificate and log under a call; a drain waits for the call",
  async () => {
    await using lab = await turnLab();
    const [log, pidfile] = [lab.files.file("turn.log"), lab.files.file("turn.pid")];
    const { cert, key } = lab.certificate;
    const config = (user) =>
      lab.files.file(
        "turnserver.conf",
        `listening-ip=${SERVER}\nuser=${user}\ncert=${cert}\npkey=${key}\nlog-file=${log}\npidfile=${pidfile}\nverbose\n`,
      );
    const server = await startTurn(lab.relay, ["-c", config("alice:secret")]);
    assert.equal(Number(readFileSync(pidfile, "utf8")), server.pid);
    const calls = ["tcp", "udp"].map((transport) =>
      lab.client.start([
        ...NATKIT,
        "turn-client",
        `turns:${SERVER}?transport=${transport}`,
        "--ca",
        cert,
        "--user",
        "alice:secret",
        "--count",
        "350",
        "--json",
        ...PATIENT,
      ])
    );
    await eventually(() => lab.services()[0].allocations === 4);

    config("bob:other");
    certificateFor(lab.files, `IP:${SERVER}`);
    renameSync(log, `${log}.1`);
    await server.signal("SIGUSR2").prints(/reloaded/);
    const asBob = ["--ca", cert, "--user", "bob:other", ...PATIENT];
    const reports = await Promise.all(
      [[SERVER], [`turns:${SERVER}`, ...asBob], [`turns:${SERVER}?transport=udp`, ...asBob]].map((args) =>
        turnClient(lab.client, ...args)
      ),
    );
    assert.deepEqual(reports.map(({ failedStep }) => failedStep), ["credentials", null, null]);
    lab.files.file("server.key", "damaged");
    await server.signal("SIGHUP").prints(/keeping the old settings: .*server.key/);

    await server.signal("SIGUSR1").prints(/draining/);
    for (const call of calls) {
      assert.deepEqual([
        await call.ends(),
        JSON.parse(call.stdout).relay.lossPercent,
      ], [0, 0]);
    }
    assert.deepEqual([await server.ends(), existsSync(pidfile)], [0, false]);
    assert.match(readFileSync(log, "utf8"), /new: user "bob"/);
  },
);

testNeeding(NEEDS, "idle connections are closed, and a taken port is refused", async () => {
  await using lab = await turnLab();
  await startTurn(lab.relay, [...LISTENING, "--max-allocate-timeout", "1"]);
  assert.equal(await lab.client.start(["bash", "-c", `cat </dev/tcp/${SERVER}/3478`]).ends(), 0);
  assert.equal(lab.services()[0].counters.connectionsTimedOut, 1);
  const second = lab.relay.run([...NATKIT, "turn-server", ...LISTENING, "--no-tcp"]);
  assert.deepEqual([second.status, second.stderr.split("\n")[0]], [
    1,
    `natkit: cannot listen on ${SERVER}:3478 (UDP): it is in use`,
  ]);
});

testNeeding([...NEEDS, "prlimit"], "out of descriptors it answers 508, and recovers", async () => {
  await using lab = await turnLab();
  const { pid } = await startTurn(lab.relay, LISTENING);
  assert.equal((await turnClient(lab.client, SERVER, ...PATIENT)).ok, true);
  lab.relay.must(`prlimit --pid ${pid} --nofile=3:`);
  assert.equal((await turnClient(lab.client, SERVER)).errorCode, 508);
  lab.relay.must(`prlimit --pid ${pid} --nofile=1000:`);
  assert.equal((await turnClient(lab.client, SERVER, ...PATIENT)).ok, true);
});

testNeeding(
  ["root"],
  "TCP relays carry bulk data and half-closes, and a stalled client's queue is bounded",
  async () => {
    await using lab = new Lab();
    const host = lab.host("relay");
    await startTurn(host, ["-L", "127.0.0.1", "--user", "alice:secret", "--allow-loopback-peers"]);
    const probe = await host.start(onThisRuntime("tests/turn/stream_probe.ts")).prints(/slowPort.*\n/);
    const { slowPort, ...results } = JSON.parse(probe.stdout);
    assert.deepEqual(results, { echoed: true, isFromRelay: true, pipelined: true, received: true });
    probe.signal("SIGSTOP");
    await eventually(() => {
      host.must(["bash", "-c", `dd if=/dev/zero bs=30000 count=500 >/dev/udp/127.0.0.1/${slowPort}`]);
      return lab.services()[0].counters.dropSlowClient > 0;
    });
    await probe.signal("SIGKILL").ends();
    await eventually(() => lab.services()[0].allocations === 0);
  },
);
