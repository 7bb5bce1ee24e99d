import assert from "node:assert/strict";
import {
  BR,
  countersOf,
  DMR,
  ecmpLab,
  python,
  RULE,
  SHARED,
  softwireLab,
  startXlat,
  TYPES,
} from "../lab/softwire.ts";
import { directLab, HOST4, reload, startNatkit } from "../lab/topologies.ts";
import { assertPings, assertTransfers, peer, sendUdp } from "../lab/traffic.ts";
import { eventually } from "../support/child.ts";
import { NATKIT } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const NEEDS = ["root", "ping", "/usr/bin/python3"];
const outward = ({ host4 }, client) => ({ client, target: HOST4.own, server: host4, address: HOST4.own });

testNeeding(NEEDS, "a TCP transfer outlives the relay it was using, behind multipath routes", async () => {
  await using lab = await ecmpLab();
  const { customer, relays, host4 } = lab;
  const type = TYPES["map-t"];
  const [sink, , ...services] = await Promise.all([
    host4.start(peer("tcpSink", { address: HOST4.own, port: 5000 })).prints(/listening/),
    startXlat(customer.ce, "ce", type.customer(customer)),
    ...relays.map((relay, index) => startXlat(relay, `br${index}`, type.provider())),
  ]);
  const source = await customer.lan.start(python("stream", HOST4.own, 5000)).prints(/connected/);
  const carried = (index) => countersOf(lab, `br${index}`).bytes6to4;
  const [lost] = await eventually(() => [[0], [1]].find(([index]) => carried(index) > 50_000));
  const before = carried(1 - lost);
  await services[lost].signal("SIGKILL").ends();
  relays[lost].must("ip link set in down; ip link set out down");

  assert.deepEqual([await source.signal("SIGUSR1").ends(), await sink.ends()], [0, 0], source.stderr);
  assert.match(sink.stdout, /^[\da-f]{64}\n$/);
  assert.equal(sink.stdout, source.stdout);
  assert.ok(carried(1 - lost) - before > 1 << 20);
});

testNeeding(
  NEEDS,
  "MAP-E over a narrow link that neither end knows of, in a mesh, and through reloads",
  async () => {
    await using lab = await softwireLab();
    const { customers: [one, other], core, br, host4, files } = lab;
    const { firstPort } = TYPES["map-e"];
    core.must("ip link set br0 mtu 1400");
    br.must("ip link set in mtu 1400");
    const rules = files.file("rules.txt", RULE);
    const configOf = (who, more = "") =>
      files.file(
        `${who.psid}.toml`,
        `type = "map-e"\nrule = ["${RULE},fmr"]\npd = "${who.pd}"\nbr = "${BR}"
      bind = ["tcp,${who.host}:8080,${SHARED}:${firstPort(who)}"]\n${more}`,
      );
    const [relay, edge, neighbour] = await Promise.all([
      startXlat(br, "br", `br --type map-e --rules ${rules} --br ${BR} --ipv6-mtu 1500`),
      ...[one, other].map((who, index) => startXlat(who.ce, `ce${index}`, `ce -c ${configOf(who)}`)),
    ]);
    const toward = (who, client) => ({
      client,
      target: SHARED,
      server: who.lan,
      address: who.host,
      ports: [firstPort(who), 8080],
    });
    assert.match(one.ce.must("ip route show default"), /dev ce0 .*src 192.0.0.2 +mtu 1460/);

    await assertTransfers(toward(other, one.lan));
    assert.equal(countersOf(lab, "br").packetsHairpinned, 0);
    // Only userspace merges, and otherwise it sees no more than a flow's first few packets.
    const moveNeighbour = (datapath) => configOf(other, `datapath = "${datapath}"`) && reload(neighbour);
    await moveNeighbour("userspace");
    await assertTransfers(toward(other, one.lan), 1 << 20);
    assert.ok(countersOf(lab, "ce1").segmentsMerged > 0);
    await moveNeighbour("auto");

    await assertTransfers(outward(lab, one.lan), 1 << 18);
    assert.match(one.lan.must(`ip route get ${HOST4.own}`), /mtu 1360/);
    await assertTransfers(toward(other, host4), 1 << 18);
    assert.match(host4.must(`ip route get ${SHARED}`), /mtu 1360/);

    one.lan.sysctl({ "ipv4/ping_group_range": "0 0" });
    const ping = await one.lan.start(python("pings", HOST4.own)).prints(/^10$/m);
    const more = Array.from(
      { length: 200 },
      (_, n) => `2001:db8:${(0x1000 + n).toString(16)}::/48,198.18.${n}.0/24,12`,
    );
    files.file("rules.txt", [RULE, ...more].join("\n"));
    configOf(one, "ipv6-mtu = 1400");
    await Promise.all([relay, edge].map((service) => service.signal("SIGHUP").prints(/reloaded/)));
    const replies = () => ping.stdout.split("\n").slice(0, -1).map(Number);
    const enough = replies().length + 100;
    await eventually(() => replies().length > enough);
    assert.deepEqual(
      replies().sort((a, b) => a - b).slice(0, enough),
      Array.from({ length: enough }, (_, n) => n + 1),
    );
    assert.match(br.must("ip route show 198.18.199.0/24"), /dev br/);
    assert.match(one.ce.must("ip route show default"), /mtu 1360/);

    // A reload can also move the CE to another type and address.
    const moved = `type = "lw4o6"\nrule = ["${one.pd},192.0.2.99,0"]\nbr = "${BR}"`;
    files.file(`${one.psid}.toml`, moved);
    files.file("rules.txt", `${one.pd},192.0.2.99,0`);
    await Promise.all([relay, edge].map((service) => service.signal("SIGHUP").prints(/reloaded.*reloaded/s)));
    await assertTransfers(outward(lab, one.lan), 1 << 18);
    assertPings({ client: host4, target: "192.0.2.99" });
  },
);

testNeeding(
  NEEDS,
  "without NAPT, a CE routes a prefix to its LAN, or has a whole address itself",
  async () => {
    await using lab = await softwireLab();
    const { customers: [one, other], br, host4 } = lab;
    const rules = [`${one.pd},192.0.2.16/28,0`, `${other.pd},192.0.2.32,0`];
    const words = (...some) => `--type map-t --dmr ${DMR} ${some.map((rule) => `--rule ${rule}`).join(" ")}`;
    one.ce.must("ip address add 192.0.2.17/28 dev lan; ip link set wan mtu 1492");
    one.lan.must(
      "ip address flush dev eth0; ip address add 192.0.2.21/28 dev eth0; ip route add default via 192.0.2.17",
    );
    other.ce.must("ip route add default dev lan");
    const refused = other.ce.run([...NATKIT, ...`xlat ce ${words(rules[1])}`.split(" ")]);
    assert.deepEqual([refused.status, /already has an IPv4 default route/.test(refused.stderr)], [1, true]);
    other.ce.must("ip route delete default");
    await Promise.all([
      startXlat(br, "br", `br ${words(...rules)}`),
      startXlat(one.ce, "ce0", `ce ${words(rules[0])}`),
      startXlat(other.ce, "ce1", `ce ${words(rules[1])} --no-napt`),
    ]);
    assert.match(one.ce.must("ip route show default"), /src 192.0.2.17 +mtu 1472/);
    for (const client of [one.lan, one.ce, other.ce]) assertPings(outward(lab, client));
    assertPings({ client: other.ce, target: "192.0.2.21" });
    for (const [server, address] of [[one.lan, "192.0.2.21"], [other.ce, "192.0.2.32"]]) {
      await assertTransfers({ client: host4, target: address, server, address }, 1 << 18);
    }
  },
);

testNeeding(NEEDS, "two nodes share an address by the port-range suffix", async () => {
  await using lab = await directLab();
  const { host6, gateway, host4 } = lab;
  const nodes = ["2001:db8:1c0:2:12:1000::", "2001:db8:1c0:2:12:1001::"];
  for (const node of nodes) {
    host6.must(`ip address add ${node}/128 dev eth0`);
    gateway.must(`ip -6 route add ${node} via 2001:db8:6::10`);
  }
  await startNatkit(gateway, ["xlat", "siit", "--prefix", "2001:db8:100::/40", "--suffix", `${SHARED},2`]);
  for (const [index, address] of nodes.entries()) {
    const way = {
      client: host4,
      target: SHARED,
      server: host6,
      address,
      ports: [8000 + index, 8000 + index],
    };
    await assertTransfers(way, 1 << 18);
    assert.deepEqual(await sendUdp(way, { bytes: 5000 }), [5000]);
    assertPings({ client: host6, target: "2001:db8:1c6:3364:2::" }, `-I ${address} -e ${8000 + index}`);
  }
  assert.match(
    host6.run(`ping -n -c 1 -W 10 -I ${nodes[0]} -e 8001 2001:db8:1c6:3364:2::`).stdout,
    /unreachable/,
  );
  assert.equal(lab.services()[0].counters.dropSpoofedSource, 1);
});
