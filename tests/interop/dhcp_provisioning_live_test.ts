// From nothing to traffic: our DHCP server, our BR, and two CEs that are told only their uplink.
import assert from "node:assert/strict";
import { onCustomer, startDhcpServer, statusBecomes } from "../lab/dhcp.ts";
import { BR, DMR, python, RULE, SHARED, softwireLab, startXlat, TYPES } from "../lab/softwire.ts";
import { HOST4 } from "../lab/topologies.ts";
import { assertPings } from "../lab/traffic.ts";
import { eventually } from "../support/child.ts";
import { executable, mustRun, run } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const REFLECTOR = 6000;
const FETCH =
  `import socket; print(socket.create_connection(("${HOST4.own}", ${REFLECTOR}), 10).makefile().read())`;
const TELL = `import socket
server = socket.create_server(("", ${REFLECTOR}))
print("listening", flush=True)
while True:
    client, (address, port) = server.accept()
    client.sendall(f"{address} {port}".encode())
    client.close()`;

async function startServer({ core, customers }, words) {
  for (const { pd } of customers) core.must(`ip -6 route del ${pd}`);
  await startDhcpServer(
    core,
    ["ce0", "ce1"],
    `--prefix-pool 2001:db8:12:3400::/55,length=56 --route-prefixes ${words}`,
  );
}

/** Starts both CEs, and checks that they share one address and keep to their own ports. */
async function assertShare(lab, type, options = ["", ""]) {
  const { customers, host4 } = lab;
  const services = customers.map(({ ce }, index) =>
    onCustomer(ce, `xlat ce --uplink wan --tun home${index}${options[index]}`)
  );
  await host4.start(python("reflect", REFLECTOR)).prints(/listening/);
  await host4.start(["python3", "-c", TELL]).prints(/listening/);
  const statuses = [];
  for (const [index, { lan }] of customers.entries()) {
    const status = await statusBecomes(
      lab,
      `home${index}`,
      { state: "active", type, ipv4: SHARED, pdSource: "delegated" },
      services[index],
    );
    statuses.push(status);
    // The BR may hear of a lease a moment after the CE.
    await eventually(() => lan.run(`ping -n -c 1 -W 1 ${HOST4.own}`).status === 0);
    assertPings({ client: lan, target: HOST4.own });
    const [address, tcpPort] = lan.must(["python3", "-c", FETCH]).trim().split(" ");
    const udpPort = lan.must(python("flows", HOST4.own, REFLECTOR, 1, 5));
    const psidOf = (port) => (port >> (16 - status.offset - status.psidLength)) % 2 ** status.psidLength;
    assert.deepEqual([address, psidOf(+tcpPort), psidOf(+udpPort)], [SHARED, status.psid, status.psid]);
  }
  assert.notEqual(statuses[0].psid, statuses[1].psid);
  return { services, statuses };
}

async function byMapT(lab) {
  await startServer(lab, `--type map-t --rule ${RULE} --dmr ${DMR}`);
  await startXlat(lab.br, "br", TYPES["map-t"].provider());
  await assertShare(lab, "map-t");
}

async function byLeasedLw4o6(lab) {
  const { core, files, env } = lab;
  const [capture, leaseFile] = [files.file("dhcp.pcapng"), files.file("leases.sqlite")];
  const dumpcap = await core.start(["dumpcap", "-i", "ce0", "-f", "arp or udp port 547", "-w", capture])
    .prints(/File:/);
  const leasing =
    `--shared-pool ${SHARED},psid-length=6 --dhcp4o6-server 2001:db8:a000::1 --lease-file ${leaseFile}`;
  await startServer(lab, `--type lw4o6 --br ${BR} ${leasing}`);
  await startXlat(lab.br, "br", `br --type lw4o6 --br ${BR} --leases ${leaseFile}`);
  const { services, statuses: [one, other] } = await assertShare(lab, "lw4o6", [
    " --psid-length 6",
    " --no-release",
  ]);
  assert.ok(one.ipv4LeaseState === "bound" && one.ipv4LeaseSeconds > 3600);

  for (const service of services) assert.equal(await service.signal("SIGTERM").ends(), 0);
  const leased = () =>
    JSON.parse(mustRun([executable(), "dhcp", "leases", "--lease-file", leaseFile, "--json"], { env }))
      .leases;
  await eventually(() => leased().length === 2);
  assert.deepEqual(leased().map(({ leased }) => leased).sort(), [SHARED, other.pd]);
  assert.equal(leased().find(({ leased }) => leased === SHARED).peer, other.ceAddress);

  // dumpcap writes in batches.
  await eventually(() => tshark(capture, "dhcpv6.msgtype == 8", ["frame.number"]).length > 0);
  await dumpcap.signal("SIGINT").ends();
  assertTsharkReadsQueries(lab, capture);
}

function tshark(file, filter, fields) {
  const words = [
    "tshark",
    "-r",
    file,
    "-Y",
    filter,
    "-T",
    "fields",
    ...fields.flatMap((name) => ["-e", name]),
  ];
  return [...new Set(run(words).stdout.split("\n").filter(Boolean))];
}

/** tshark does not look inside option 87, so the DHCPv4 messages are given to it again as plain UDP. */
function assertTsharkReadsQueries({ files }, capture) {
  assert.deepEqual(tshark(capture, "arp or (udp.srcport == 546 and _ws.expert)", ["frame.number"]), []);
  const dump = tshark(capture, "dhcpv6.msgtype == 20", ["udp.payload"])
    .map((hex) => `0000 ${hex.replace(/^14.{6}(00060004005a0089)?0057.{4}/, "").replace(/../g, "$& ")}\n`);
  const inner = files.file("inner.pcapng");
  mustRun(["text2pcap", "-u", "68,67", files.file("inner.txt", dump.join("")), inner]);
  const fields = [
    "dhcp.option.dhcp",
    "dhcp.option.portparams.psid_length",
    "dhcp.ip.client",
    "_ws.expert.message",
  ];
  assert.deepEqual(tshark(inner, "dhcp.client_id.duid_type == 4", fields), [
    "1\t6\t0.0.0.0\t",
    "3\t6\t0.0.0.0\t",
    `7\t6\t${SHARED}\t`,
  ]);
}

testNeeding(
  ["root", "ping", "python3", "dumpcap", "tshark", "text2pcap"],
  "our DHCP server and BR bring up two CEs that share an address, by MAP-T and by leased lw4o6",
  async () => {
    await using first = await softwireLab();
    await using second = await softwireLab();
    const results = await Promise.allSettled([byMapT(first), byLeasedLw4o6(second)]);
    for (const { reason } of results) if (reason) throw reason;
  },
);
