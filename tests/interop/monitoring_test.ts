// Listings and metrics of real services, with real traffic.
import assert from "node:assert/strict";
import { softwireLab, TYPES } from "../lab/softwire.ts";
import { directLab, HOST4, HOST6, PREFIX, startNatkit } from "../lab/topologies.ts";
import { assertPings, outward } from "../lab/traffic.ts";
import { LISTENING, startTurn, turnLab } from "../lab/turn.ts";
import { rowsOf, snapshotsOf } from "../lab/watch.ts";
import { eventually } from "../support/child.ts";
import { executable, NATKIT } from "../support/cli.ts";
import { PROMETHEUS_CLIENT, scrape } from "../support/metrics.ts";
import { testNeeding } from "../support/needs.ts";

const NEEDS = ["root", "ping", "nft", PROMETHEUS_CLIENT];
const METRICS = ["--metrics", "127.0.0.1:9100"];
const metricsOf = (host) => scrape(METRICS[1], (command) => host.start(command));
const addresses = (rows) => rows.map(({ address }) => address);

/** Talkers are forgotten after 5 seconds, so each look has pings of its own. */
const afterPings = (way, look) =>
  eventually(() => {
    assertPings(way, "-e 77");
    return look();
  }, () => look.toString());

/** A worker counts a packet after sending it. */
const metricsAfterTwoReplies = (host) =>
  eventually(async () => {
    const metrics = await metricsOf(host);
    return metrics["natkit_xlat_bytes_total direction=4to6"] >= 168 && metrics;
  });

testNeeding(NEEDS, "a NAT64 lists its sessions and talkers, and has its events and metrics", async () => {
  await using lab = await directLab();
  await startNatkit(lab.gateway, ["xlat", "nat64", "--prefix", PREFIX, "--pool", "192.0.2.1", ...METRICS]);
  assertPings(outward(lab), "-e 77");
  const [{ tables, events }] = await snapshotsOf(lab);
  assert.deepEqual(tables, ["sessions", "bindings", "talkers"]);
  assert.ok(events.some(({ level, text }) => level === "info" && text.startsWith("ready: ")));
  assert.deepEqual((await rowsOf(lab, "sessions")).map(({ inside }) => inside), [`[${HOST6.own}]:77`]);
  const metrics = await metricsAfterTwoReplies(lab.gateway);
  assert.deepEqual(
    [
      "packets_total direction=6to4",
      "bytes_total direction=4to6",
      "drops_total reason=no_binding",
      "sessions",
    ]
      .map((name) => metrics[`natkit_xlat_${name}`]),
    [2, 168, 0, 1],
  );
  await afterPings(outward(lab), async () => {
    const talkers = (await rowsOf(lab, "talkers")).filter(({ sentBitsPerSecond, receivedBitsPerSecond }) =>
      sentBitsPerSecond > 0 && sentBitsPerSecond === receivedBitsPerSecond
    );
    return addresses(talkers).join() === `${HOST6.own},${HOST4.own}`;
  });
});

testNeeding(NEEDS, "tayga has talkers and metrics inside its chroot", async () => {
  await using lab = await directLab();
  const conf = `tun-device nat64\nipv4-addr 192.0.2.1\nprefix ${PREFIX}\nmap ${HOST6.translated} ${HOST6.own}
data-dir ${lab.files.file("jail")}\ntun-up yes\ntun-route ${PREFIX}\ntun-route 192.0.2.0/24\n`;
  lab.gateway.sysctl({ "ipv4/ip_forward": 1, "ipv6/conf/all/forwarding": 1 });
  const flags = ["-c", lab.files.file("tayga.conf", conf), "-n", "--user", "nobody", "--chroot", ...METRICS];
  await startNatkit(lab.gateway, ["xlat", "tayga", ...flags], [executable()]);
  assertPings(outward(lab));
  assert.equal((await metricsAfterTwoReplies(lab.gateway))["natkit_xlat_packets_total direction=4to6"], 2);
  await afterPings(
    outward(lab),
    async () => addresses(await rowsOf(lab, "talkers", { filter: "198.51.100.0/24" })).join() === HOST4.own,
  );
});

testNeeding(NEEDS, "a CE shows its port set in use, and the other modes their talkers", async () => {
  await using lab = await softwireLab();
  const { customers: [one, other], br, core } = lab;
  const start = (host, tun, words) =>
    startNatkit(host, ["xlat", ...words.split(" "), "--tun", tun], [executable()]);
  other.addIpv4();
  await Promise.all([
    start(br, "br", TYPES["map-e"].provider()),
    start(one.ce, "ce", TYPES["map-e"].customer(one)),
    start(other.ce, "cpe", TYPES.nat44.customer()),
    start(core, "nat44", `${TYPES.nat44.provider()} --no-routes`),
    start(other.lan, "clat", "clat --prefix 64:ff9b::/96"),
  ]);
  await afterPings(
    { client: one.lan, target: HOST4.own },
    async () => addresses(await rowsOf(lab, "talkers", {}, "br")).includes(one.ceAddress),
  );
  const ports = await rowsOf(lab, "ports", {}, "ce");
  const sum = (key) => ports.reduce((total, row) => total + row[key], 0);
  assert.deepEqual([ports[0].firstPort, sum("ports"), sum("icmp")], [TYPES["map-e"].firstPort(one), 240, 1]);
  const stateful = "sessions,bindings,talkers,ports";
  assert.deepEqual(
    Object.fromEntries((await snapshotsOf(lab)).map(({ status, tables }) => [status.name, tables.join()])),
    { br: "talkers", ce: stateful, cpe: stateful, nat44: "talkers", clat: "talkers" },
  );
});

testNeeding(
  [...NEEDS, "turnutils_peer", "openssl"],
  "TURN lists the allocations of every thread",
  async () => {
    await using lab = await turnLab();
    await startTurn(lab.relay, [...LISTENING, "--workers", "2", "--verbose", ...METRICS]);
    for (const transport of ["udp", "tcp"]) {
      const call = ["--user", "alice:secret", "--peer", "198.51.100.2:3480", "--count", "2000"];
      lab.client.start([...NATKIT, "turn-client", `turn:192.0.2.1?transport=${transport}`, ...call]);
    }
    const busy = async () =>
      (await rowsOf(lab, "allocations", { sort: "transport" })).filter((row) => row.bytesToClient > 0);
    await eventually(async () => (await busy()).map(({ transport }) => transport).join() === "tcp,udp");
    assert.deepEqual((await rowsOf(lab, "users")).map(({ user, allocations }) => [user, allocations]), [[
      "alice",
      2,
    ]]);
    assert.equal((await metricsOf(lab.relay)).natkit_turn_allocations, 2);
    assert.doesNotMatch(JSON.stringify([await snapshotsOf(lab), await busy()]), /secret/);
  },
);
