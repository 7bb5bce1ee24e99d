import assert from "node:assert/strict";
import { test } from "node:test";
import { Discovery } from "../../lib/igd/ssdp.ts";
import { formatIpv4 } from "../../lib/ip/address.ts";
import { ALICE, BOB, counting, IDENTITY, OWN, readXml, Simulation } from "./fixture.ts";

const headerOf = (message, name) => new RegExp(`^${name}: (.*)\r$`, "m").exec(message)?.[1];
const search = (target) =>
  `M-SEARCH * HTTP/1.1\r\nHost:239.255.255.250:1900\r\nMan:"ssdp:discover"\r\nst:${target}\r\nMX:3\r\n\r\n`;
const GATEWAY_TYPE = "urn:schemas-upnp-org:device:InternetGatewayDevice";

async function describe(igd, userAgent) {
  const get = async (path) => readXml((await igd.request("GET", path, { "user-agent": userAgent })).xml);
  const root = (await get("/rootDesc.xml")).root.device;
  const devices = [root, root.deviceList.device, root.deviceList.device.deviceList.device];
  const services = devices.slice(1).map(({ serviceList }) => serviceList.service);
  const [common, connection] = await Promise.all(
    services.map(async ({ SCPDURL }) => (await get(SCPDURL)).scpd),
  );
  return { root, devices, services, common, connection };
}

test("the descriptions are whole, and name just what SSDP announces", async () => {
  const { root, devices, services, common, connection } = await describe(new Simulation(), "MiniUPnPc/2.2.4");
  assert.deepEqual([root.deviceType, root.friendlyName], [`${GATEWAY_TYPE}:2`, "a <b>"]);
  const names = [
    ...devices.flatMap(({ UDN, deviceType }) => [UDN, deviceType]),
    ...services.map(({ serviceType }) => serviceType),
  ];
  const announced = new Discovery(IDENTITY, OWN, () => {}).announcements(0).map((text) =>
    headerOf(text, "NT")
  );
  assert.deepEqual(announced.sort(), [...new Set(names), "upnp:rootdevice"].sort());
  assert.deepEqual([common.actionList.action.length, connection.actionList.action.length], [5, 14]);
  for (const { actionList, serviceStateTable } of [common, connection]) {
    const variables = serviceStateTable.stateVariable.map(({ name }) => name);
    for (const argument of actionList.action.flatMap(({ argumentList }) => argumentList?.argument ?? [])) {
      assert.ok(variables.includes(argument.relatedStateVariable), argument.name);
    }
  }
});

test("Windows is shown no trace of IGD:2, nor is anyone under --igd-version 1", async () => {
  for (
    const [version, userAgent] of [[2, "Microsoft-Windows/10.0 UPnP/1.0"], [2, "FDSSDP"], [1, "MiniUPnPc"]]
  ) {
    const shown = await describe(new Simulation({ version }), userAgent);
    assert.equal(shown.services[1].serviceType, "urn:schemas-upnp-org:service:WANIPConnection:1");
    assert.doesNotMatch(JSON.stringify(shown), /:2"|AddAny|Range|GetList|SystemUpdateID|A_ARG/);
  }
});

test("a request must name the gateway by its address, and a web page cannot post an action", async () => {
  const igd = new Simulation();
  const statusOf = async (...request) => (await igd.request(...request)).status;
  for (const host of ["192.168.1.1:5000", "192.168.1.1"]) {
    assert.equal(await statusOf("GET", "http://192.168.1.1:5000//rootDesc.xml", { host }), 200);
  }
  for (const host of ["rebind.example:5000", "192.168.1.1.example", "192.168.1.2:5000", ""]) {
    assert.equal(await statusOf("GET", "/rootDesc.xml", { host }), 403);
  }
  const control = "/igd1/WANIPConnection/control";
  const body = "<Envelope><Body><GetStatusInfo/></Body></Envelope>";
  assert.deepEqual([
    await statusOf("POST", control, {}, body),
    await statusOf("OPTIONS", control),
    await statusOf("GET", "/"),
  ], [400, 405, 404]);
  assert.deepEqual([igd.counts.wrongHostHeader, igd.counts.requestsMalformed], [4, 1]);
});

test("a search is answered in the version it asks for", () => {
  const answer = (text, version = 2) =>
    new Discovery({ ...IDENTITY, version }, OWN, () => {}).answer(text, ALICE, 0);
  for (const type of [`${GATEWAY_TYPE}:1`, `${GATEWAY_TYPE}:2`, "upnp:rootdevice"]) {
    const replies = answer(search(type));
    assert.deepEqual(replies.map((reply) => ["ST", "USN", "LOCATION"].map((name) => headerOf(reply, name))), [
      [type, `uuid:${IDENTITY.uuid}::${type}`, "http://192.168.1.1:5000/rootDesc.xml"],
    ]);
    assert.match(replies[0], /^HTTP\/1.1 200 OK\r\n.*\r\nEXT:\r\n.*\r\n\r\n$/s);
  }
  assert.equal(answer(search("ssdp:all")).length, 9);
  assert.deepEqual(answer(search(`${GATEWAY_TYPE}:2`), 1), []);
  const all = search("ssdp:all");
  for (
    const text of [
      search(`${GATEWAY_TYPE}:3`),
      all.replace("M-SEARCH", "NOTIFY"),
      all.replace("Man", "X"),
      "\0",
    ]
  ) {
    assert.deepEqual(answer(text), []);
  }
});

test("replies are limited for each host and in all, and announcements come before they lapse", () => {
  const { counts, count } = counting();
  const discovery = new Discovery(IDENTITY, OWN, count);
  const replies = (hostOf, now) =>
    Array.from({ length: 300 }, (_, n) => discovery.answer(search("upnp:rootdevice"), hostOf(n), now)).flat()
      .length;
  assert.deepEqual([replies(() => ALICE, 0), replies((n) => BOB + n, 0), replies(() => ALICE, 1000)], [
    50,
    150,
    50,
  ]);
  assert.equal(counts.searchRepliesLimited, 650);
  const times = Array.from({ length: 1800 }, (_, n) => n).filter((n) =>
    discovery.announcements(n * 1000).length
  );
  assert.deepEqual(times, [0, 1, 501, 1001, 1501]);
  assert.deepEqual(discovery.farewells().map((text) => headerOf(text, "NTS")), Array(9).fill("ssdp:byebye"));
});

const EVENTS = "/igd2/WANIPConnection/events";
const subscribe = (igd, host = ALICE, headers = {}, path = EVENTS) =>
  igd.request(
    "SUBSCRIBE",
    path,
    { nt: "upnp:event", callback: `<http://${formatIpv4(host)}:2869/e>`, ...headers },
    "",
    host,
  );

function told({ attempts: [{ message }] }) {
  const { property } = readXml(message.split("\r\n\r\n")[1]).propertyset;
  return Object.assign({ SEQ: headerOf(message, "SEQ") }, ...[property].flat());
}

test("a subscriber is told everything once, then what has changed, one event at a time", async () => {
  const igd = new Simulation();
  const { headers: { SID, TIMEOUT } } = await subscribe(igd, ALICE, { timeout: "Second-infinite" });
  const [first] = igd.device.eventsDue();
  assert.deepEqual([TIMEOUT, first.attempts[0].to, headerOf(first.attempts[0].message, "SID")], [
    "Second-1800",
    { address: ALICE, port: 2869 },
    SID,
  ]);
  assert.deepEqual(told(first), {
    SEQ: "0",
    PossibleConnectionTypes: "IP_Routed",
    ConnectionStatus: "Connected",
    ExternalIPAddress: "192.0.2.1",
    PortMappingNumberOfEntries: "0",
    SystemUpdateID: "0",
  });
  await igd.add(8001);
  await igd.add(8002);
  assert.deepEqual(igd.device.eventsDue(), []);
  first.finish();
  const [second] = igd.device.eventsDue();
  assert.deepEqual(told(second), { SEQ: "1", PortMappingNumberOfEntries: "2", SystemUpdateID: "2" });
  second.finish();
  await subscribe(igd, BOB, {}, "/igd1/WANCommonInterfaceConfig/events");
  assert.deepEqual(igd.device.eventsDue().map(told), [{ SEQ: "0", PhysicalLinkStatus: "Up" }]);
});

test("a subscription is renewed or ended only by its host, and lapses", async () => {
  const igd = new Simulation();
  const send = async (method, headers, host = ALICE) =>
    (await igd.request(method, EVENTS, headers, "", host)).status;
  const [sid, other] = [(await subscribe(igd)).headers.SID, (await subscribe(igd)).headers.SID];
  assert.deepEqual([
    await send("SUBSCRIBE", { sid }, BOB),
    await send("UNSUBSCRIBE", { sid }, BOB),
    await send("SUBSCRIBE", { sid, nt: "upnp:event" }),
    await send("SUBSCRIBE", { sid, timeout: "second-60" }),
    await send("UNSUBSCRIBE", { sid: other }),
    await send("SUBSCRIBE", { sid: other }),
  ], [412, 412, 400, 200, 200, 412]);
  await igd.pass(60);
  assert.deepEqual(
    [await send("SUBSCRIBE", { sid }), igd.device.eventsDue(), igd.device.subscriptions.size],
    [412, [], 0],
  );
});

test("events go only to the subscriber's own address, and subscriptions are capped", async () => {
  const igd = new Simulation();
  const urls = [
    "http://192.168.1.11/",
    "http://192.168.1.100/",
    "http://alice.lan/",
    "http://192.168.1.10@192.168.1.11/",
    "https://192.168.1.10/",
    "http://192.168.1.10:0/",
    "http://192.168.1.10/a\rb",
    "http://192.168.1.10/a b",
  ];
  for (const url of urls) {
    assert.equal((await subscribe(igd, ALICE, { callback: `<${url}>` })).status, 412, url);
  }
  assert.equal(igd.counts.callbacksRefused, urls.length);
  await subscribe(igd, ALICE, { callback: "<http://192.168.1.11/><http://192.168.1.10>" });
  assert.deepEqual(igd.device.eventsDue()[0].attempts.map(({ to }) => to), [{ address: ALICE, port: 80 }]);

  for (let n = 0; n < 20; n++) assert.equal((await subscribe(igd)).status, 200);
  assert.equal(igd.device.subscriptions.size, 8);
  for (let n = 0; n < 120; n++) await subscribe(igd, BOB + n);
  assert.deepEqual([(await subscribe(igd, BOB)).status, igd.device.subscriptions.size], [503, 128]);
});
