import assert from "node:assert/strict";
import { BR, countersOf, python, SHARED, softwireLab, startXlat, statusOf, TYPES } from "../lab/softwire.ts";
import { HOST4, reload, startNatkit } from "../lab/topologies.ts";
import { assertPings, assertTransfers, assertTransfersBy } from "../lab/traffic.ts";
import { eventually } from "../support/child.ts";
import { mustRun, NATKIT } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const SCAPY = "/usr/lib/python3/dist-packages/scapy";
const NEEDS = ["root", "ping", "traceroute", "tshark", "ethtool", "nft", SCAPY];
const REFLECTOR = 6000;

const flows = (host, address, port, count, size = 5) =>
  host.must(python("flows", address, port, count, size)).trimEnd().split("\n");

function hops(host, words) {
  const report = host.must(`traceroute -n -q 1 -N 1 -m 12 -w 10 ${words}`);
  return [...report.matchAll(/^ *\d+ +(\S+)/gm)].map((hop) => hop[1]);
}

async function assertCarriesTraffic({ customers: [one, other], host4 }, firstPort) {
  const outward = (client) => ({ client, target: HOST4.own, server: host4, address: HOST4.own });
  const toward = (customer, client) => ({
    client,
    target: SHARED,
    server: customer.lan,
    address: customer.host,
    ports: [firstPort(customer), 8080],
  });
  for (const client of [one.lan, other.lan, one.ce]) assertPings(outward(client));
  assertPings(outward(one.lan), "-s 4000");
  // Its identifier is in the sender's own set, so it turns round at the provider and comes back.
  assertPings({ client: one.lan, target: SHARED });
  for (const customer of [one, other]) assertPings(toward(customer, host4), `-e ${firstPort(customer) + 2}`);

  for (const client of [one.lan, one.ce]) await assertTransfers(outward(client), 1 << 18);
  await Promise.all([
    assertTransfers(toward(one, host4), 1 << 18),
    assertTransfers(toward(other, one.lan), 1 << 18),
  ]);

  assert.match(flows(one.lan, HOST4.own, REFLECTOR, 1, 9000)[0], /^\d+$/);
  assert.match(flows(host4, SHARED, firstPort(one), 1, 9000)[0], /^\d+$/);
  assert.match(flows(one.lan, SHARED, firstPort(other), 1, 9000)[0], /^\d+$/);

  const routes = [
    [hops(one.lan, HOST4.own), one.gateway, HOST4.own],
    [hops(one.lan, `-I ${HOST4.own}`), one.gateway, HOST4.own],
    [hops(host4, `-U -p ${firstPort(one) + 1} ${SHARED}`), "198.51.100.1", SHARED],
    [hops(one.lan, `-U -p ${firstPort(other) + 1} ${SHARED}`), one.gateway, SHARED],
  ];
  for (const [route, first, last] of routes) {
    assert.ok(
      route.length >= 5 && route[0] === first && route.at(-1) === last && !route.includes("*"),
      `${route}`,
    );
  }
}

/** The genuine datagram is sent last, so once it has come, the forged ones would have too. */
async function assertDropsForgeries(lab, type, firstPort) {
  const { customers: [one, other], core, host4 } = lab;
  const listener = await host4.start(python("listen", 7000)).prints(/listening/);
  const address = type === "nat44" ? one.internal : SHARED;
  const forged = [`${address}:${firstPort(other)}`, `${address}:80`];
  if (type === "map-e" || type === "lw4o6") forged.push(`192.0.2.19:${firstPort(one)}`);
  core.must(python("craft", type, one.ceAddress, BR, ...forged, `${address}:${firstPort(one) + 3}`));
  await listener.prints(/from scapy/);
  await eventually(() => countersOf(lab, "br").dropSpoofedSource === forged.length);
  assert.equal(listener.stdout, `listening\n${SHARED}:${firstPort(one) + 3} from scapy\n`);
}

function assertTsharkIsContent(file, type) {
  const checks = ["ip", "tcp", "udp"].flatMap((protocol) => ["-o", `${protocol}.check_checksum:TRUE`]);
  const fields = ["frame.protocols", "_ws.expert.severity", "_ws.expert.message"].flatMap((
    field,
  ) => ["-e", field]);
  // The payloads are random, and their ports would make them look like one protocol or another.
  const opaque = ["tcp", "udp"].flatMap((protocol) => ["-d", `${protocol}.port==1-65535,data`]);
  const rows = mustRun([
    "tshark",
    "-n",
    "-r",
    file,
    ...checks,
    ...opaque,
    // When Linux finishes a TCP checksum in software, it writes the equivalent 0xffff for 0.
    "-Y",
    "!tcp.checksum.ffff",
    "-T",
    "fields",
    "-E",
    "aggregator=|",
    ...fields,
  ])
    .trimEnd().split("\n").map((line) => line.split("\t"));
  const WARNING = 0x600000;
  // These tell of the hosts' TCP, or of a capture that missed a packet.
  const isTcpAnalysis = (message) => /segment|window|out-of-order|reset|D-SACK/i.test(message);
  const complaints = rows.flatMap(([, severities = "", messages = ""]) =>
    messages.split("|").filter((message, at) =>
      severities.split("|")[at] >= WARNING && !isTcpAnalysis(message)
    )
  );
  assert.deepEqual([...new Set(complaints)], []);
  const layers = { "map-t": "ipv6:tcp", "nat44": "ethertype:ip:tcp" }[type] ?? "ipv6:ip:tcp";
  assert.ok(rows.filter(([protocols]) => protocols.includes(layers)).length > 100);
}

async function assertUsesEveryPort({ customers: [one], host4 }) {
  const expected = Array.from({ length: 240 }, (_, at) => 4096 * (1 + (at >> 4)) + one.psid * 16 + at % 16);
  const outside = flows(one.lan, HOST4.own, REFLECTOR, 241);
  assert.equal(outside.pop(), "OSError", "the 241st flow has no port");
  assert.deepEqual(outside.map(Number).sort((a, b) => a - b), expected);

  // Toward another destination, the same ports serve again.
  await host4.start(python("reflect", REFLECTOR + 1)).prints(/listening/);
  assert.ok(flows(one.lan, HOST4.own, REFLECTOR + 1, 100).every((port) => expected.includes(Number(port))));
}

for (const [type, { provider, customer, firstPort }] of Object.entries(TYPES)) {
  testNeeding(NEEDS, `${type}: two customers share an address`, async () => {
    await using lab = await softwireLab();
    const { customers, br, core, host4 } = lab;
    const hostState = () =>
      [br, customers[0].ce].map((host) => host.must("ip route; ip rule; nft list tables"));
    if (type === "nat44") customers.forEach(({ addIpv4 }) => addIpv4());
    for (const host of [br, customers[0].ce]) host.sysctl({ "ipv4/conf/all/rp_filter": 1 });
    const before = hostState();
    // The links must finish checksums in software, or the wire would never show them.
    customers[0].ce.must("ethtool -K wan tx off");
    core.must("ethtool -K ce0 tx off");
    const capture = lab.files.file("wan.pcapng");
    // The second customer is always in userspace, so each datapath also talks to the other.
    const choose = (datapath) => lab.files.file("datapath.toml", `datapath = "${datapath}"`);
    const chosen = `-c ${choose("auto")}`;
    const [dumpcap, ...services] = await Promise.all([
      customers[0].ce.start(["dumpcap", "-q", "-B", "32", "-i", "wan", "-w", capture]).prints(/File: /),
      startXlat(br, "br", `${provider(lab)} ${chosen}`),
      ...customers.map((who, index) => {
        const port = firstPort(who);
        const binds = [["tcp", 8080, port], ["udp", REFLECTOR, port], ["udp", 9, port + 1]]
          .map(([protocol, inside, outside]) =>
            `--bind ${protocol},${who.host}:${inside},0.0.0.0:${outside}`
          );
        const datapath = index === 0 ? chosen : "--datapath userspace";
        return startXlat(who.ce, `ce${index}`, `${customer(who)} ${binds.join(" ")} ${datapath}`);
      }),
    ]);
    await Promise.all(
      [host4, ...customers.map(({ lan }) => lan)].map((host) =>
        host.start(python("reflect", REFLECTOR)).prints(/listening/)
      ),
    );

    await assertCarriesTraffic(lab, firstPort);
    await assertDropsForgeries(lab, type, firstPort);
    await dumpcap.signal("SIGINT").ends();
    assertTsharkIsContent(capture, type);
    if (type !== "nat44") {
      const statuses = () => ["br", "ce0"].map((tun) => statusOf(lab, tun));
      const upload = { client: customers[0].lan, target: HOST4.own, server: host4, address: HOST4.own };
      await assertTransfersBy("kernel", statuses, upload);
      choose("userspace");
      await Promise.all(services.slice(0, 2).map(reload));
      await assertTransfersBy("userspace", statuses, upload);
    }
    if (type === "map-e") {
      assert.ok(countersOf(lab, "ce0").mssClamped > 0 && countersOf(lab, "ce0").packetsSegmented > 0);
    }

    assert.deepEqual(await Promise.all(services.map((service) => service.signal("SIGTERM").ends())), [
      0,
      0,
      0,
    ]);
    assert.deepEqual(hostState(), before);
  });
}

testNeeding(
  ["root"],
  "a CE uses all 240 ports, keeps them on a reload, and stun probe infers its PSID",
  async () => {
    await using lab = await softwireLab();
    const { customers: [one, other], br, host4 } = lab;
    const { provider, customer } = TYPES["map-e"];
    host4.must("ip address add 198.51.100.3/24 dev br0");
    const [, ce] = await Promise.all([
      startXlat(br, "br", provider(lab)),
      startXlat(one.ce, "ce0", customer(one)),
      startXlat(other.ce, "ce1", customer(other)),
      host4.start(python("reflect", REFLECTOR)).prints(/listening/),
      startNatkit(host4, ["stun", "server", "--listen", HOST4.own, "--alternate", "198.51.100.3"]),
    ]);
    // It takes a silence of half the timeout for a filter.
    const probe = other.lan.start([...NATKIT, "stun", "probe", HOST4.own, "-4", "--json", "--timeout", "5"]);
    await assertUsesEveryPort(lab);
    await ce.signal("SIGHUP").prints(/reloaded/);
    // From the port of an earlier flow, it would be that flow.
    one.lan.sysctl({ "ipv4/ip_local_port_range": "20000 29999" });
    assert.deepEqual(flows(one.lan, HOST4.own, REFLECTOR, 1), ["OSError"]);

    assert.equal(await probe.ends(), 0, probe.stderr);
    const { portSet, mapping, filtering } = JSON.parse(probe.stdout).ipv4;
    assert.deepEqual([portSet.offset, portSet.psidLength, portSet.psid], [4, 8, other.psid]);
    assert.deepEqual([mapping, filtering], ["endpoint-independent", "address-dependent"]);
  },
);
