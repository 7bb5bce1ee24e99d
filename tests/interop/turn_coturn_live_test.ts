import assert from "node:assert/strict";
import { acceptsOn, listensOn } from "../lab/nat_lab.ts";
import { LISTENING, startCoturn, startTurn, turnClient, turnLab } from "../lab/turn.ts";
import { executable, NATKIT } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const NEEDS = ["root", "turnserver", "turnutils_uclient", "openssl"];
const [SERVER, PEER, PEER6] = ["192.0.2.1", "198.51.100.2", "2001:db8:2::2"];

/** It takes a TLS record for one message, though a busy server puts several in it. So six sessions send one each. */
const OVER_TLS = "-t -S -m 6 -n 1";

const UCLIENT_MODES = [
  `-e ${PEER} ${SERVER}`,
  `-t -e ${PEER} ${SERVER}`,
  `${OVER_TLS} -e ${PEER} ${SERVER}`,
  `${OVER_TLS} -p 3478 -e ${PEER} ${SERVER}`,
  `-S -e ${PEER} ${SERVER}`,
  `-s -e ${PEER} ${SERVER}`,
  `-x -e ${PEER6} 2001:db8:1::1`,
  `-y ${SERVER}`,
  `-T ${SERVER}`,
  `-T -S ${SERVER}`,
  `-W rest -e ${PEER} ${SERVER}`,
];

for (const datapath of ["batched", "portable"]) {
  testNeeding(NEEDS, `coturn's client passes in every mode against the ${datapath} datapath`, async () => {
    await using lab = await turnLab();
    // Under Bun, the compiled executable stands in for the source.
    const program = "Deno" in globalThis ? NATKIT : [executable()];
    await startTurn(lab.relay, [
      ...LISTENING,
      ...lab.certificate.flags,
      "--static-auth-secret",
      "rest",
      "--datapath",
      datapath,
    ], program);
    await Promise.all(UCLIENT_MODES.map(async (mode) => {
      const start = () =>
        lab.client.start([
          "turnutils_uclient",
          "-u",
          "alice",
          "-w",
          "secret",
          "-n",
          "3",
          ...mode.split(" "),
        ]);
      let uclient = start();
      // It draws two channel numbers at random, and is rightly refused if they are the same.
      if (await uclient.ends() !== 0 && uclient.stdout.includes("channel bind: error 400")) uclient = start();
      assert.equal(await uclient.ends(), 0, `${mode}\n${uclient.stdout}`);
      assert.match(uclient.stdout, /tot_recv_msgs=[1-9].*Total lost packets 0 /s, mode);
    }));
    const [{ counters }] = lab.services();
    assert.deepEqual([
      counters.internalErrors,
      counters.authenticationFailures,
      counters.tcpConnectionsRelayed >= 4,
    ], [0, 0, true]);
  });
}

const CLIENT_MODES = (ca) => [
  [`turn:${SERVER}`, "--peer", `${PEER}:3480`],
  [`turn:${SERVER}?transport=tcp`, "--peer", `${PEER}:3480`, "--size", "1001"],
  [`turns:${SERVER}`, "--ca", ca, "--send"],
  [`turns:${SERVER}?transport=udp`, "--ca", ca],
  ["turn:[2001:db8:1::1]", "--peer", `[${PEER6}]:3480`],
  [`turn:${SERVER}`, "--tcp-relay"],
];

for (const [name, start] of [["coturn", startCoturn], ["our server", startTurn]]) {
  testNeeding(NEEDS, `our client passes in every mode against ${name}`, async () => {
    await using lab = await turnLab();
    await start(lab.relay, [
      ...LISTENING,
      "--relay-ip",
      SERVER,
      "--relay-ip",
      "2001:db8:1::1",
      ...lab.certificate.flags,
    ]);
    // coturn opens them one by one.
    await listensOn(lab.relay, `${SERVER}:3478`, `${SERVER}:5349`, "[2001:db8:1::1]:3478");
    await acceptsOn(lab.relay, `${SERVER}:3478`, `${SERVER}:5349`);
    await Promise.all(
      CLIENT_MODES(lab.certificate.cert).map(async (mode) => {
        const report = await turnClient(lab.client, ...mode, "--timeout", "20");
        assert.deepEqual([report.status, report.relay?.lossPercent], [0, 0], `${mode} ${report.error}`);
      }),
    );
  });
}
