import assert from "node:assert/strict";
import { test } from "node:test";
import { parseIpv4 } from "../../lib/ip/address.ts";
import { RESULT } from "../../lib/pcp/wire/results.ts";
import { ALICE, BOB, envelope, readXml, Simulation, WAN } from "./fixture.ts";

const [V1, AS_BOB, ANY] = [{ version: 1 }, { host: BOB }, { action: "AddAnyPortMapping" }];
const range = (StartPort, EndPort, more = {}) => ({
  StartPort,
  EndPort,
  Protocol: "TCP",
  Manage: 1,
  ...more,
});

test("AddPortMapping is a MAP with THIRD_PARTY and PREFER_FAILURE, and RemoteHost a FILTER", async () => {
  const igd = new Simulation();
  const args = {
    InternalPort: 80,
    InternalClient: "alice.lan",
    RemoteHost: "Peer.example",
    LeaseDuration: 7200,
  };
  assert.equal(await igd.add(8080, { ...args, PortMappingDescription: "web" }), "done");
  const [{ protocol, internalPort, externalPort, lifetime, options }] = igd.server.requests;
  assert.deepEqual([protocol, internalPort, externalPort, lifetime], [6, 80, 8080, 7200]);
  assert.deepEqual(options.slice(0, 2), [{ type: "THIRD_PARTY", address: ALICE }, {
    type: "PREFER_FAILURE",
  }]);
  const remoteAddress = parseIpv4("198.51.100.7");
  assert.deepEqual(options.at(-1), { type: "FILTER", prefixLength: 128, remoteAddress, remotePort: 0 });
  // Section 5.9: the lease is the one asked for, not the server's 3600. The order matters to Windows.
  assert.deepEqual(Object.entries(await igd.call("GetGenericPortMappingEntry", { PortMappingIndex: 0 })), [
    ["NewRemoteHost", "peer.example"],
    ["NewExternalPort", "8080"],
    ["NewProtocol", "TCP"],
    ["NewInternalPort", "80"],
    ["NewInternalClient", "192.168.1.10"],
    ["NewEnabled", "1"],
    ["NewPortMappingDescription", "web"],
    ["NewLeaseDuration", "7200"],
  ]);
  assert.equal(await igd.delete(8080), 714);
  assert.equal(await igd.delete(8080, { RemoteHost: "peer.example" }), "done");
  assert.deepEqual([igd.server.requests.length, igd.carried, igd.stored.size], [2, [], 0]);
});

test("behind a NAT of its own, PCP maps that NAT's port and the host sees its own (section 5.5)", async () => {
  const igd = new Simulation({ hasNat: true });
  igd.nat.isFree = (_protocol, _internal, { port }) => port >= 65534;
  assert.equal(await igd.add(8080, { InternalPort: 22 }), "done");
  assert.equal(await igd.add(8081, { InternalPort: 22 }, AS_BOB), "done");
  const ports = igd.server.live(0).map(({ host, internalPort }) => ({ address: host, port: internalPort }));
  assert.deepEqual(igd.nat.forwards.map(({ external }) => external), ports);
  assert.deepEqual(ports.map(({ address, port }) => [address, port]).sort(), [[WAN, 65534], [WAN, 65535]]);
  assert.deepEqual(igd.nat.forwards[0].internal, { address: ALICE, port: 22 });
  assert.equal((await igd.entry(8080)).NewInternalPort, "22");
  assert.equal(await igd.add(8082), 728);
  await igd.delete(8080);
  igd.server.taken.add(9000);
  assert.equal(await igd.add(9000), 718);
  assert.deepEqual([igd.nat.forwards.length, igd.carried], [1, [8081]]);
});

test("every PCP error has the UPnP error of section 4.3, in each version", async () => {
  const special = {
    NOT_AUTHORIZED: [718, 606],
    AUTHENTICATION_REQUIRED: [718, 606],
    AUTHENTICATION_FAILED: [718, 606],
    AUTHORIZATION_FAILED: [718, 606],
    NO_RESOURCES: [501, 728],
    USER_EX_QUOTA: [501, 728],
    CANNOT_PROVIDE_EXTERNAL: [718, 718],
  };
  for (const [name, trouble] of [...Object.entries(RESULT).slice(1), ["unknown", 99], ["none", "silence"]]) {
    const igd = new Simulation();
    igd.server.trouble = trouble;
    assert.deepEqual([await igd.add(8080, {}, V1), await igd.add(8080)], special[name] ?? [501, 501], name);
    assert.deepEqual([igd.table.list(), igd.warnings.length], [[], 2]);
  }
  const igd = new Simulation();
  await igd.add(8080);
  igd.server.trouble = RESULT.CANNOT_PROVIDE_EXTERNAL;
  assert.equal(await igd.delete(8080), 714);
});

test("bad arguments never reach the server", async () => {
  const igd = new Simulation();
  for (
    const [args, ...codes] of [
      [{ ExternalPort: "*" }, 716, 716],
      [{ InternalPort: 0 }, 402, 732],
      [{ Enabled: "false" }, 501, 501],
      [{ InternalClient: "192.168.1.11" }, 718, 606],
      [{ InternalClient: "peer.example" }, 718, 606],
      ...[
        { ExternalPort: 65536 },
        { InternalPort: "" },
        { Protocol: "SCTP" },
        { Enabled: 2 },
        { LeaseDuration: -1 },
        { RemoteHost: "a b" },
        { RemoteHost: "nobody.example" },
        { InternalClient: "192.168.1.010" },
      ].map((args) => [args, 402, 402]),
    ]
  ) {
    assert.deepEqual([await igd.add(8080, args, V1), await igd.add(8080, args)], codes, JSON.stringify(args));
  }
  assert.deepEqual([igd.server.requests, igd.counts.otherHostRefused], [[], 4]);
  const sloppy = {
    Protocol: " udp",
    InternalClient: " 192.168.1.10\n",
    Enabled: "True",
    RemoteHost: "*",
    LeaseDuration: "",
  };
  assert.equal(await igd.add(8080, sloppy), "done");
});

test("a host neither sees, takes nor deletes another's mapping", async () => {
  const igd = new Simulation();
  await igd.add(8080);
  assert.deepEqual([
    await igd.add(8080, {}, AS_BOB),
    await igd.entry(8080, {}, AS_BOB),
    await igd.delete(8080, {}, AS_BOB),
    await igd.call("GetGenericPortMappingEntry", { PortMappingIndex: 0 }, AS_BOB),
    await igd.call("GetListOfPortMappings", range(0, 65535), AS_BOB),
    await igd.call("DeletePortMappingRange", range(0, 65535), AS_BOB),
  ], [718, 718, 606, 713, 730, 730]);
  // Only GetSpecificPortMappingEntry goes to the server (section 5.7).
  assert.deepEqual([igd.server.requests.map(({ lifetime }) => lifetime), igd.carried], [[604_800, 60], [
    8080,
  ]]);
});

test("adding again prolongs or moves a mapping, and a refusal leaves the old one", async () => {
  const igd = new Simulation();
  await igd.add(8080, { LeaseDuration: 60 });
  await igd.add(8080, { LeaseDuration: 9000 });
  await igd.pass(5000);
  assert.equal((await igd.entry(8080)).NewLeaseDuration, "4000");
  assert.equal(await igd.add(8081, { InternalPort: 8080 }), 718);
  assert.equal(await igd.add(8080, { RemoteHost: "198.51.100.7" }), 718);
  assert.equal(await igd.add(8080, { InternalPort: 81 }), "done");
  igd.server.mappings.set("x", {
    key: `6 ${ALICE} 82`,
    nonce: "another program's",
    port: 9,
    until: Infinity,
  });
  assert.equal(await igd.add(8080, { InternalPort: 82 }), 606);
  assert.equal((await igd.entry(8080)).NewInternalPort, "81");
  assert.deepEqual(igd.carried, [8080, 9]);
});

test("AddAnyPortMapping takes what the server gives, and then insists on it", async () => {
  const igd = new Simulation();
  igd.server.taken.add(8080);
  assert.deepEqual(await igd.add(8080, {}, ANY), { NewReservedPort: "8081" });
  assert.deepEqual(await igd.add(0, { InternalPort: 8080 }, ANY), { NewReservedPort: "8081" });
  assert.deepEqual(await igd.add(8081, {}, { ...ANY, ...AS_BOB }), { NewReservedPort: "40000" });
  assert.equal(igd.server.requests[0].options.length, 1);
  await igd.pass(3000);
  const { externalPort, options } = igd.server.requests.at(-1);
  assert.deepEqual([externalPort, options[1]], [40000, { type: "PREFER_FAILURE" }]);
  assert.equal(await igd.add(8080, {}, { ...ANY, ...V1 }), 401);
});

test("GetSpecificPortMappingEntry asks the server about a port, and leaves it free (section 5.7)", async () => {
  const igd = new Simulation();
  igd.server.taken.add(8081);
  await igd.add(9000, { InternalPort: 65535 });
  assert.deepEqual([await igd.entry(8080), await igd.entry(8081), igd.carried], [714, 718, [9000]]);
  const { lifetime, options } = igd.server.requests[1];
  assert.deepEqual([lifetime, options[1].type], [60, "PREFER_FAILURE"]);
  igd.server.trouble = "silence";
  assert.equal(await igd.entry(8080), 501);
});

test("ranges are listed locally, and deleted one by one", async () => {
  const igd = new Simulation();
  for (const port of [6045, 6030, 7000]) {
    await igd.add(port, { PortMappingDescription: "]]&gt; &amp; <b>é</b>" });
  }
  await igd.add(6031, { Protocol: "UDP" });
  const list = async (...args) => {
    const { NewPortListing } = await igd.call("GetListOfPortMappings", range(...args));
    return [readXml(NewPortListing).PortMappingList.PortMappingEntry].flat();
  };
  assert.deepEqual((await list(6000, 6050)).map((entry) => entry.NewExternalPort), ["6030", "6045"]);
  const entries = await list(0, 65535, { NumberOfPorts: 1 });
  assert.deepEqual(entries.map((entry) => [entry.NewDescription, entry.NewLeaseTime]), [[
    "]]> & <b>é</b>",
    "604800",
  ]]);
  assert.equal(igd.server.requests.length, 4);
  assert.equal(await igd.call("DeletePortMappingRange", range(6050, 6000)), 733);
  assert.equal(await igd.call("DeletePortMappingRange", range(6000, 6050)), "done");
  assert.deepEqual(igd.carried, [6031, 7000]);
});

test("the external address comes from a mapping, or from a short-lived one", async () => {
  const igd = new Simulation();
  const status = async () => [
    (await igd.call("GetExternalIPAddress")).NewExternalIPAddress,
    (await igd.call("GetStatusInfo")).NewConnectionStatus,
    await igd.call("RequestConnection"),
  ];
  igd.server.trouble = "silence";
  assert.deepEqual(await status(), ["", "Disconnected", 501]);
  igd.server.trouble = undefined;
  await igd.pass(3);
  assert.deepEqual(await status(), ["192.0.2.1", "Connected", "done"]);
  assert.deepEqual([igd.server.requests.map(({ lifetime }) => lifetime), igd.carried], [[60, 60, 0], []]);
  await igd.add(8080);
  await igd.pass(100);
  assert.deepEqual([(await status())[0], igd.server.requests.length], ["192.0.2.1", 4]);
});

test("the other actions answer, under the name that the client used", async () => {
  const igd = new Simulation();
  const common = (action) => igd.call(action, {}, { version: 1, service: "WANCommonInterfaceConfig" });
  assert.deepEqual([
    await igd.call("GetNATRSIPStatus", {}, { version: 1, service: "WANPPPConnection" }),
    await igd.call("GetConnectionTypeInfo"),
    await igd.call("SetConnectionType", { ConnectionType: "IP_Bridged" }),
    await igd.call("ForceTermination"),
    await igd.call("Reboot"),
    await common("AddPortMapping"),
    await common("GetTotalBytesSent"),
    await common("GetTotalPacketsReceived"),
    (await common("GetCommonLinkProperties")).NewLayer1UpstreamMaxBitRate,
    await new Simulation(V1).call("GetStatusInfo"),
  ], [
    { NewRSIPAvailable: "0", NewNATEnabled: "1" },
    { NewConnectionType: "IP_Routed", NewPossibleConnectionTypes: "IP_Routed" },
    731,
    606,
    401,
    401,
    { NewTotalBytesSent: "1" },
    { NewTotalPacketsReceived: "4" },
    "4294967295",
    401,
  ]);
  const query = async (name) =>
    (await igd.request("POST", "/igd1/WANIPConnection/control", {
      soapaction: "urn:schemas-upnp-org:control-1-0#QueryStateVariable",
    }, envelope(`<QueryStateVariable><varName>${name}</varName></QueryStateVariable>`))).xml;
  assert.match(await query("ConnectionStatus"), /<return>Connected<\/return>/);
  assert.match(await query("constructor"), /<errorCode>404</);
});

test("the quotas and the port's one owner hold when requests come at once", async () => {
  const igd = new Simulation();
  igd.quotas = { maxMappings: 4, maxMappingsPerHost: 2 };
  assert.deepEqual(await Promise.all([igd.add(1), igd.add(2), igd.add(3), igd.add(4, {}, V1)]), [
    "done",
    "done",
    728,
    501,
  ]);
  assert.deepEqual(await Promise.all([1, 2].map((n) => igd.add(5, {}, { host: BOB + n }))), ["done", 718]);
  assert.deepEqual(await Promise.all([6, 7].map((n) => igd.add(n, {}, { host: BOB + n }))), ["done", 728]);
  assert.deepEqual([await igd.add(1), igd.carried, igd.counts.mappingsOverQuota], ["done", [1, 2, 5, 6], 3]);
});
