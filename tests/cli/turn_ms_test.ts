import assert from "node:assert/strict";
import { Lab } from "../lab/lab.ts";
import { certificateFor, CREDENTIALS, startTurn, turnClient } from "../lab/turn.ts";
import { onThisRuntime } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

testNeeding(
  ["root", "openssl"],
  "MS-TURN shares its ports with standard TURN and real TLS, on both datapaths",
  async () => {
    await using lab = new Lab();
    const host = lab.host("relay");
    const certificate = certificateFor(lab.files, "IP:127.0.0.1");
    const common = ["-L", "127.0.0.1", ...CREDENTIALS, "--allowed-peer-ip", "127.0.0.2"];
    const dialect = ["--ms-turn", "--ms-turn-user", "/wAB:gIGC"];
    await Promise.all([
      startTurn(host, [
        ...common,
        ...dialect,
        ...certificate.flags,
        "--tls-listening-port",
        "443",
        "--workers",
        "2",
      ]),
      startTurn(host, [...common, ...dialect, "-p", "3479", "--datapath", "portable"]),
      startTurn(host, [...common, "-p", "3480", "--datapath", "portable"]),
    ]);

    const probe = host.start([...onThisRuntime("tests/turn/ms_probe.ts"), "3478"]);
    assert.equal(await probe.ends(), 0, probe.stderr);
    assert.deepEqual(JSON.parse(probe.stdout), {
      firstBytes: [0, 22, 64, 128],
      bulk: true,
      inbound: [403, "knock", "enter"],
      opening: [83, "0018000e000000", 2, 401],
    });

    await Promise.all([
      ["udp", "127.0.0.1", "--ms-turn", "--send"],
      ["udp", "127.0.0.1:3479", "--ms-turn"],
      ["tcp", "turn:127.0.0.1:3479?transport=tcp", "--ms-turn", "--send"],
      ["tcp", "127.0.0.1", "--ms-turn", "--pseudo-tls"],
      ["tls", "turns:127.0.0.1:443", "--ca", certificate.cert],
      ["credentials", "127.0.0.1", "--ms-turn", "--user", "alice:wrong"],
      ["reachability", "127.0.0.1:3480", "--ms-turn", "--pseudo-tls"],
    ].map(async ([expected, ...args]) => {
      const { failedStep, transport, error } = await turnClient(host, ...args, "--timeout", "20");
      assert.equal(failedStep ?? transport, expected, `${args} ${error}`);
    }));
    assert.deepEqual(lab.services().map(({ counters }) => counters.internalErrors), [0, 0, 0]);
  },
);
