// `dhcp client` and `xlat ce --uplink` against Debian's Kea, beside its dhclient and radvd, with tshark watching.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { serverLab } from "../dhcp/server/lab.ts";
import { keaOptions, onCustomer, rawOption, startKea, startKeaDaemon, statusBecomes } from "../lab/dhcp.ts";
import { BR, DMR, RULE, SHARED, softwireLab, startXlat, statusOf, TYPES } from "../lab/softwire.ts";
import { HOST4, reload } from "../lab/topologies.ts";
import { assertPings } from "../lab/traffic.ts";
import { eventually } from "../support/child.ts";
import { executable, mustRun, run } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const OTHER_RULE = "2001:db8::/40,203.0.113.0/24,16";
const NEW_PREFIX = "2001:db8:77:8800::/56";
const MAP_T_BY_HAND = [
  { name: "s46-cont-mapt" },
  { space: "s46-cont-mapt-options", name: "s46-rule", data: "0, 16, 24, 192.0.2.0, 2001:db8::/40" },
  { space: "s46-rule-options", name: "s46-portparams", data: "4, 0/0" },
  { space: "s46-cont-mapt-options", name: "s46-dmr", data: DMR },
];
const mapT = () => keaOptions(`--type map-t --rule ${RULE} --dmr ${DMR}`);
const mapE = () => keaOptions(`--type map-e --rule ${OTHER_RULE} --br ${BR}`);
const preferring = (code) => rawOption(111, `00${code.toString(16)}`);
const reachesIpv4 = (client) => assertPings({ client, target: HOST4.own });

async function askOnce(host, words) {
  const client = onCustomer(host, `dhcp client wan ${words}`);
  assert.equal(await client.ends(), 0, client.stderr);
  return client;
}

/** One customer's life: a look with `dhcp client`, then a CE that is moved and then left without a server. */
async function followsKea(lab) {
  const { core, customers: [{ ce, lan, pd, ceAddress, gateway }] } = lab;
  const capture = lab.files.file("dhcp.pcapng");
  const dumpcap = await core.start(["dumpcap", "-i", "ce0", "-f", "udp port 547", "-w", capture]).prints(
    /File:/,
  );
  const seconds = [1, 20, 40];
  const kea = await startKea(core, "ce0", { pool: pd, options: MAP_T_BY_HAND, seconds });

  const report = JSON.parse((await askOnce(ce, "--json --release")).stdout);
  const { softwire } = report;
  assert.deepEqual(
    [report.prefixes[0].prefix, softwire.type, softwire.ipv4, softwire.portRanges[0], softwire.ceAddress],
    [pd, "map-t", SHARED, [4928, 4943], ceAddress],
  );
  await kea.prints(/DHCP6_RELEASE_PD /);

  const service = onCustomer(
    ce,
    `xlat ce --uplink wan --tun ce0 --pcp ${gateway} --bind udp,192.168.1.10:53,0.0.0.0:4930`,
  );
  const first = await statusBecomes(lab, "ce0", { state: "active", type: "map-t", pd, ceAddress }, service);
  assert.deepEqual([first.duid, first.pdSource, typeof first.leaseSeconds], [
    report.duid,
    "delegated",
    "number",
  ]);
  reachesIpv4(lan);
  assert.match(ce.must("ip -6 route"), new RegExp(`unreachable ${pd}`));
  const mapped = JSON.parse(lan.must([executable(), "pcp", "map", "udp", "9000", "--json"]));
  assert.equal(mapped.externalAddress, SHARED);
  const dashboard = run([executable(), "dashboard", "--once"], { env: lab.env }).stdout;
  assert.match(dashboard, /ce0.*lease/);

  core.must(`ip -6 route add ${NEW_PREFIX} via 2001:db8:a000::2`);
  const moved = { pool: NEW_PREFIX, options: [...mapT(), ...mapE(), preferring(94)] };
  await kea.reconfigure({ ...moved, seconds });
  await statusBecomes(
    lab,
    "ce0",
    { type: "map-e", pd: NEW_PREFIX, ipv4: "203.0.113.119", psid: 0x88 },
    service,
  );
  await service.prints(/leaving out --bind: port 4930 is not in this router's port set/);
  reachesIpv4(lan);

  // Only the lease that is to run out is short.
  await kea.reconfigure({ ...moved, seconds: [1, 3, 7] });
  await eventually(() => statusOf(lab, "ce0").leaseSeconds <= 7);
  await kea.signal("SIGKILL").ends();
  const ended = await statusBecomes(
    lab,
    "ce0",
    { state: "waiting", pd: null, dhcpState: "soliciting" },
    service,
  );
  assert.ok(ended.counters.packets4to6 >= 4 && ended.counters.dhcpLeasesLost > 0);
  await eventually(() => !/ce0:|dev ce0/.test(ce.must("ip route; ip link")));
  assert.notEqual(lan.run(`ping -c 1 -W 1 ${HOST4.own}`).status, 0);
  assert.equal(await service.signal("SIGTERM").ends(), 0);
  assert.equal(
    ce.must("ip -6 route show type unreachable; cat /proc/sys/net/ipv6/conf/all/forwarding"),
    "0\n",
  );

  await dumpcap.signal("SIGINT").ends();
  const fields = [
    "dhcpv6.msgtype",
    "dhcpv6.requested_option_code",
    "udp.checksum.status",
    "_ws.expert.message",
  ];
  const rows = mustRun([
    ...["tshark", "-r", capture, "-o", "udp.check_checksum:TRUE", "-Y", "udp.srcport == 546", "-T", "fields"],
    ...fields.flatMap((name) => ["-e", name]),
  ]).split("\n").filter(Boolean);
  const asks = "\t23,88,94,95,96,111,82\t1\t";
  const expected = [`1${asks}`, `3${asks}`, `5${asks}`, `6${asks}`, "8\t\t1\t"];
  assert.deepEqual([...new Set(rows)].filter((row) => !row.startsWith("11\t")).sort(), expected);
}

async function staysBesideDhclient(lab) {
  const { core, files, customers: [, { ce, lan, pd, ceAddress }] } = lab;
  const options = [...mapT(), rawOption(94, "005a001020010db8ffff00000000000000000001"), preferring(94)];
  const kea = await startKea(core, "ce1", { pool: pd, options, seconds: [1, 20, 40] });
  const events = files.file("events", "");
  const script = files.file("script", `#!/bin/sh\necho $reason $new_ip6_prefix >> ${events}\n`);
  const dhclient = ce.start(
    `chmod +x ${script}; exec dhclient -6 -P -d -sf ${script} -cf /dev/null ` +
      `-lf ${files.file("leases", "")} -pf ${files.file("pid")} wan`,
  );
  const count = (reason) => readFileSync(events, "utf8").split(`${reason} ${pd}`).length - 1;
  await eventually(() => count("BOUND6") === 1, () => dhclient.stderr);

  // The CE is not told of the other client, and finds out.
  const service = onCustomer(ce, `xlat ce --uplink wan --tun ce1 --pd ${pd} --type map-t`);
  const client = await askOnce(ce, `--information-only --pd ${pd}`);
  assert.match(
    client.stdout,
    new RegExp(`Softwire: map-t\n.*IPv4 +${SHARED}\n.*CE address +${ceAddress}\n`, "s"),
  );
  assert.match(client.stderr, /ignoring an invalid map-e container \(option 94\): map-e needs a rule/);
  const wanted = { state: "active", dhcpState: "information-only", pdSource: "configured", ceAddress };
  await statusBecomes(lab, "ce1", wanted, service);
  reachesIpv4(lan);
  const renewals = count("RENEW6");
  await eventually(() => count("RENEW6") > renewals, () => dhclient.stderr);
  assert.equal(count("BOUND6"), 1);

  await kea.reconfigure({ pool: pd, options: mapE() });
  assert.match(await reload(service), /reloaded/);
  await statusBecomes(lab, "ce1", { state: "waiting", reason: "the server offers no map-t" }, service);
  assert.equal(await service.signal("SIGTERM").ends(), 0);
  await dhclient.signal("SIGKILL").ends();
  return kea;
}

/** The router forwards from the start, and so has been ignoring advertisements. Its link comes and goes. */
async function takesAdvertisedPrefix(lab, kea) {
  const { core, files, customers: [, { ce, lan, pd, ceAddress }] } = lab;
  const prefix = pd.replace("/56", "/64");
  ce.sysctl({ "ipv6/conf/all/forwarding": 1 });
  await kea.reconfigure({ options: mapT() });
  const config = files.file(
    "radvd.conf",
    `interface ce1 { AdvSendAdvert on; UnicastOnly on; prefix ${prefix} {}; };\n`,
  );
  await core.start(["radvd", "-n", "-m", "stderr", "-C", config, "-p", `${config}.pid`]).prints(/started/);
  ce.must("ip link set wan down");
  core.must(`ip -6 route del ${pd}; ip -6 route add ${prefix} dev ce1`);
  const service = onCustomer(ce, "xlat ce --uplink wan --tun ce1");
  await service.prints(/waiting: wan is down/);
  ce.must("ip link set wan up");
  await statusBecomes(lab, "ce1", { state: "active", pd: prefix, pdSource: "ra", ceAddress }, service);
  const isReady = () =>
    ce.must("ip -6 route; ip -6 neighbour show proxy").match(/default via fe80|proxy/g)?.length === 2;
  await eventually(isReady);
  reachesIpv4(lan);
  assert.equal(await service.signal("SIGTERM").ends(), 0);
  assert.equal(ce.must("ip -6 neighbour show proxy; cat /proc/sys/net/ipv6/conf/wan/accept_ra"), "1\n");
}

testNeeding(
  ["root", "kea-dhcp6", "dhclient", "radvd", "dumpcap", "tshark", "ping"],
  "a CE comes up from Kea, follows it, stops with its lease, and lives beside dhclient or on an advertised prefix",
  async () => {
    await using lab = await softwireLab();
    await Promise.all([
      startXlat(lab.br, "br-t", TYPES["map-t"].provider()),
      startXlat(lab.br, "br-e", `br --type map-e --rule ${OTHER_RULE} --br ${BR}`),
    ]);
    const results = await Promise.allSettled([
      followsKea(lab),
      staysBesideDhclient(lab).then((kea) => takesAdvertisedPrefix(lab, kea)),
    ]);
    for (const { reason } of results) if (reason) throw reason;
  },
);

testNeeding(
  ["root", "kea-dhcp4", "kea-dhcp6"],
  "the client leases, renews and releases over DHCPv6 from Kea",
  async () => {
    await using lab = await serverLab();
    const { access, provider } = lab;
    provider.must("ip address add 192.0.2.1/24 dev access0");
    const between = { "dhcp4o6-port": 6767 };
    const kea = await startKeaDaemon(provider, 4, "access0", {
      ...between,
      "renew-timer": 1,
      subnet4: [{
        id: 1,
        subnet: "192.0.2.0/24",
        "4o6-interface": "access0",
        pools: [{ pool: `${SHARED}/32` }],
        "option-data": keaOptions("--type port-params --psid 13 --psid-length 6"),
      }],
    });
    const options = [
      { name: "dhcp4o6-server-addr", data: "ff02::1:2" },
      ...keaOptions(`--type lw4o6 --br ${BR}`),
    ];
    await startKea(provider, "access0", { ...between, pool: NEW_PREFIX, options });
    const client = await onCustomer(access, "dhcp client uplink --keep --json").prints(/"reason":null.*\n/);
    const { type, ipv4, psid, br } = JSON.parse(/.*"reason":null.*/.exec(client.stdout)[0]).softwire;
    assert.deepEqual([type, ipv4, psid, br], ["lw4o6", SHARED, 13, BR]);
    await client.prints(/IPv4 lease renewing.*IPv4 lease bound/s);
    assert.equal(await client.signal("SIGTERM").ends(), 0);
    await kea.prints(/DHCP4_RELEASE .* released properly/);
  },
);
