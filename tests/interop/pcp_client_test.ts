// The client against Debian's miniupnpd, with tshark watching.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import { GATEWAY, gatewayLab, INSIDE, OUTSIDE, startMiniupnpd } from "../lab/pcp.ts";
import { eventually } from "../support/child.ts";
import { mustRun, NATKIT, onThisRuntime } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const start = (host, line) => host.start([...NATKIT, ...line.split(" ")]);

async function ask(host, line, status = 0) {
  const child = start(host, `${line} --json`);
  assert.equal(await child.ends(), status, `${line}: ${child.stderr}`);
  return JSON.parse(child.stdout);
}

const startStun = ({ outside }) => start(outside, `stun server --listen ${OUTSIDE.ipv4}`).prints(/ ready: /);

/** It may take several probes, since miniupnpd answers nobody for seconds while it works on its rules. */
async function assertProbeFinds({ inside }, expected) {
  let found;
  await eventually(async () => {
    const { ipv4 } = await ask(inside, `stun probe -4 ${OUTSIDE.ipv4} --timeout 4`);
    return isDeepStrictEqual(found = [ipv4.gateway, ipv4.doubleNat], expected);
  }, () => `${JSON.stringify(expected)}, not ${JSON.stringify(found)}`);
}

/** Prints the text of every datagram that comes to any of the ports. */
const listen = (host, ports) =>
  host.start([
    "node",
    "-e",
    `let bound = 0;
    for (const port of [${ports}]) dgram.createSocket("udp6").on("message", (text) => console.log(port + " " + text))
      .bind(port, () => ++bound === ${ports.length} && console.log("listening"));`,
  ]).prints(/listening/);

/** Each from a new port, so that no earlier flow lets it in. */
const knock = ({ outside }, { externalAddress, externalPort }, text) =>
  outside.must(["bash", "-c", `printf ${text} > /dev/udp/${externalAddress}/${externalPort}`]);

/** Knocks until it is heard: for a request that came twice, miniupnpd removes its rule and adds it again. */
const getsThrough = (lab, sink, mapping, text) =>
  eventually(() => {
    knock(lab, mapping, text);
    return sink.stdout.includes(`${mapping.internalPort} ${text}`);
  }, () => `${mapping.internalPort} ${text} in:\n${sink.stdout}`);

async function carriesUntilDeleted(lab) {
  const { inside, gateway, outside } = lab;
  const pcp = (line, status) => ask(inside, `pcp ${line}`, status);
  const capture = lab.files.file("pcp.pcapng");
  const [dumper, sink] = await Promise.all([
    inside.start(["dumpcap", "-i", "eth0", "-f", "udp dst port 5351", "-w", capture]).prints(/File: /),
    listen(inside, [5001, 5002, 5003, 5004, 5005]),
    startMiniupnpd(gateway),
  ]);
  const example = inside.start(onThisRuntime("examples/pcp_map.ts"));
  const [byPcp, byNatPmp, pinhole, set, filtered, peer] = await Promise.all([
    pcp("map udp 5001 --external-port 6001 --prefer-failure"),
    pcp("map udp 5002 --external-port 6002 --nat-pmp"),
    pcp("map udp 5003 -6"),
    pcp("map udp 5004 --port-set 8 --parity"),
    pcp(`map tcp 5005 --filter ${OUTSIDE.ipv4}/31:99`),
    pcp(`peer udp 5100 ${OUTSIDE.ipv4}:99`),
    pcp("announce").then(({ result }) => assert.equal(result, "SUCCESS")),
  ]);
  const summary = ({ via, externalAddress, externalPort, portCount }) =>
    `${via} ${externalAddress} ${externalPort} ${portCount}`;
  assert.deepEqual([byPcp, byNatPmp, pinhole, set, filtered, peer].map(summary), [
    `pcp ${GATEWAY.wan} 6001 1`,
    `nat-pmp ${GATEWAY.wan} 6002 1`,
    `pcp ${INSIDE.ipv6} 5003 1`,
    `pcp ${GATEWAY.wan} 5004 1`,
    `pcp ${GATEWAY.wan} 5005 1`,
    `pcp ${GATEWAY.wan} 5100 1`,
  ]);

  const deleted = [byPcp, byNatPmp, pinhole];
  for (const mapping of deleted) await getsThrough(lab, sink, mapping, "open");
  const [, where] = /reachable at (.*)/.exec((await example.prints(/reachable/)).stdout);
  const greet = () => outside.run(["bash", "-c", `cat < /dev/tcp/${where.replace(":", "/")}`]).stdout;
  assert.match(greet(), /^Hello/);

  const [taken, foreign] = await Promise.all([
    pcp("map udp 5200 --external-port 5004 --prefer-failure", 1),
    pcp("map udp 5200 --third-party 192.168.1.11", 1),
    ...["5001", "5002", "5003 -6"].map((rest) => pcp(`unmap udp ${rest}`)),
  ]);
  assert.deepEqual([taken.result, foreign.result], ["CANNOT_PROVIDE_EXTERNAL", "UNSUPP_OPTION"]);
  assert.doesNotMatch(gateway.must("nft list ruleset"), /:5200/);
  assert.deepEqual([await example.signal("SIGINT").ends(), greet()], [0, ""]);
  // The last knock, through a mapping that is left, shows that the others have had their time.
  for (const mapping of deleted) knock(lab, mapping, "shut");
  knock(lab, set, "last");
  assert.doesNotMatch((await sink.prints(/5004 last/)).stdout, /shut/);

  // The request for a third party is the last of a new kind.
  await eventually(() => readFileSync(capture).includes(Uint8Array.of(0xff, 0xff, 192, 168, 1, 11)));
  await dumper.signal("SIGTERM").ends();
  return capture;
}

function assertDecodes(capture) {
  const fields = [
    "opcode",
    "option.code",
    "option.portset.size",
    "option.portset.parity",
    "option.filter.prefix_length",
  ]
    .map((name) => `portcontrol.${name}`).concat("nat-pmp.opcode", "_ws.expert.message");
  const rows = mustRun([
    "tshark",
    "-r",
    capture,
    "-T",
    "fields",
    "-E",
    "separator=|",
    ...fields.flatMap((name) => ["-e", name]),
  ]);
  assert.deepEqual([...new Set(rows.trim().split("\n"))].sort(), [
    "0||||||",
    "1|130|8|1|||",
    "1|1|||||",
    "1|2|||||",
    "1|3,3|||0,127||",
    "1||||||",
    "2||||||",
    "|||||0|",
    "|||||1|",
  ]);
}

async function survivesRestart(lab) {
  const { inside, gateway } = lab;
  // The first server counts its epoch from the machine's start, so the second one's is clearly lower.
  const [server, sink] = await Promise.all([
    startMiniupnpd(gateway, { system_uptime: "yes", enable_upnp: "yes" }),
    listen(inside, [5001, 5002]),
    startStun(lab),
  ]);
  const keepers = await Promise.all(
    ["5001 --external-port 6001", "5002 --external-port 6002 --nat-pmp"].map((rest) =>
      start(inside, `pcp map udp ${rest} --keep --json`).prints(/"mapped"/)
    ),
  );
  await assertProbeFinds(lab, [
    { address: GATEWAY.lan, pcp: "yes", natPmp: "yes", upnp: "yes", externalAddress: GATEWAY.wan },
    "no-sign",
  ]);
  await server.signal("SIGKILL").ends();
  // A keeper may have printed a renewal already, for the second answer to a request that it sent twice.
  const sinceKill = keepers.map((keeper) => keeper.mark());
  await startMiniupnpd(gateway);
  for (const [at, keeper] of sinceKill.entries()) {
    await keeper.prints(/has lost its mappings/);
    await keeper.prints(/"renewed"/);
    const mapping = { externalAddress: GATEWAY.wan, externalPort: 6001 + at, internalPort: 5001 + at };
    await getsThrough(lab, sink, mapping, "again");
  }
  assert.deepEqual(await Promise.all(keepers.map((keeper) => keeper.signal("SIGTERM").ends())), [0, 0]);
  assert.doesNotMatch(gateway.must("nft list ruleset"), /dnat/);
}

/** A gateway that ignores PCP; then one with UPnP alone, behind another NAT. */
async function fallsBack(lab) {
  const { inside, gateway } = lab;
  await Promise.all([
    startMiniupnpd(gateway, { enable_upnp: "yes", ext_ip: "11.9.9.9" }),
    startStun(lab),
  ]);
  gateway.must(
    "nft 'table ip deaf { chain in { type filter hook input priority 0; udp dport 5351 @th,64,8 2 drop; }; }'",
  );
  assert.equal((await ask(inside, "pcp map udp 5001")).via, "nat-pmp");
  gateway.must("nft add rule ip deaf in udp dport 5351 drop");
  await assertProbeFinds(lab, [
    { address: GATEWAY.lan, pcp: "no-reply", natPmp: "no-reply", upnp: "yes", externalAddress: "11.9.9.9" },
    "possible",
  ]);
  assert.equal(gateway.must("nft list ruleset").match(/dnat/g).length, 1, "the probe maps nothing");
}

testNeeding(
  ["root", "miniupnpd", "nft", "dumpcap", "tshark", "node"],
  "miniupnpd's mappings carry traffic until deleted, by PCP and NAT-PMP, and come back after its restart",
  async () => {
    await using first = await gatewayLab();
    await using second = await gatewayLab();
    await using third = await gatewayLab();
    const results = await Promise.allSettled([
      carriesUntilDeleted(first),
      survivesRestart(second),
      fallsBack(third),
    ]);
    for (const { reason } of results) if (reason) throw reason;
    assertDecodes(results[0].value);
  },
);
