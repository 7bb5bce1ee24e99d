import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { XMLValidator } from "fast-xml-parser";
import { CONNECTION, serviceType } from "../../../lib/igd/schema.ts";
import { Discovery } from "../../../lib/igd/ssdp.ts";
import { formatResponse, readRequest } from "../../../lib/igd/wire/http.ts";
import { ALICE, BOB, envelope, IDENTITY, OWN, Simulation } from "../../igd/fixture.ts";

const HEAD = /^[ -~]+(\r\n[\w.-]+:[ -~]*)+\r\n\r\n/;
const CONTROL = "/igd2/WANIPConnection/control";
const ARGUMENTS = {
  NewRemoteHost: "",
  NewExternalPort: 8001,
  NewProtocol: "TCP",
  NewInternalPort: 7001,
  NewInternalClient: "192.168.1.10",
  NewEnabled: 1,
  NewPortMappingDescription: "a &amp; <![CDATA[<b>]]>&#233;",
  NewLeaseDuration: 60,
  NewPortMappingIndex: 0,
  NewStartPort: 1,
  NewEndPort: 9000,
  NewManage: 0,
  NewNumberOfPorts: 0,
  NewConnectionType: "IP_Routed",
};

/** The SOAPACTION header's value, a line feed, and the body. */
const CALLS = Object.entries(CONNECTION.actions).map(([action, { in: names = {} }], index) => {
  const type = serviceType(CONNECTION, /Any|Range|List/.test(action) ? 2 : 1 + index % 2);
  const markup = Object.keys(names).map((name) => `<${name}>${ARGUMENTS[name]}</${name}>`).join("");
  return `${type}#${action}\n${envelope(`<u:${action} xmlns:u="${type}">${markup}</u:${action}>`)}`;
});

const VALUES = [
  "",
  "*",
  "0",
  "1",
  "8001",
  "8002",
  "65535",
  "4294967295",
  "udp",
  "peer.example",
  "198.51.100.7",
  "]]>",
  "&#0;",
  "&#xd800;",
  "\ud800",
];
const changeArgument = (text, random) =>
  text.replace(/(?<=<New\w+>)[^<]*/g, (value) => random.oneIn(4) ? random.pick(VALUES) : value);

/** Returns what checks the answer to a request, and names it. */
function startDevice(random) {
  const igd = new Simulation({ hasNat: true });
  igd.quotas = { maxMappings: 6, maxMappingsPerHost: 4 };
  const valid = new Set();
  const assertXml = (xml) => {
    if (valid.has(xml)) return;
    assert.equal(XMLValidator.validate(xml), true, xml);
    assert.ok(xml.isWellFormed() && !/[^\t\n\r\P{Cc}\x7f-\x9f]/u.test(xml), xml);
    if (valid.size < 100) valid.add(xml);
  };
  return async (request) => {
    const response = await igd.device.answer(request, random.oneIn(8) ? BOB : ALICE, OWN);
    assert.match(formatResponse({ ...response, xml: "" }, new Date(0)), HEAD);
    if (response.xml) assertXml(response.xml);
    // The device turns a throw into error 501.
    for (const line of igd.warnings.splice(0)) {
      assert.doesNotMatch(line, /with 501: (?!the |PCP |no host |there is |--max-mappings)/);
    }
    if (random.oneIn(100)) {
      await igd.pass(30);
      igd.server.requests.length = 0;
      for (const { attempts, finish } of igd.device.eventsDue()) {
        for (const { to, message } of attempts) {
          assert.ok([ALICE, BOB].includes(to.address) && HEAD.test(message));
        }
        assertXml(attempts[0].message.split("\r\n\r\n")[1]);
        finish();
      }
      assert.ok(igd.device.subscriptions.size <= 16 && igd.table.list().length <= 6);
      assert.equal(igd.nat.forwards.length, igd.table.list().length);
    }
    return {
      ...response,
      name: /<errorCode>(\d+)/.exec(response.xml ?? "")?.[1] ?? `status ${response.status}`,
    };
  };
}

const ssdp = {
  name: "ssdp",
  seeds: ["ssdp:all", "upnp:rootdevice", serviceType(CONNECTION, 1), `uuid:${IDENTITY.uuid}`].map((target) =>
    `M-SEARCH * HTTP/1.1\r\nHOST: 239.255.255.250:1900\r\nMAN: "ssdp:discover"\r\nMX: 2\r\nST: ${target}\r\n\r\n`
  ),
  longest: 2048,
  rejected: ["ignored"],
  quickInputs: 20_000,
  start(random) {
    const discovery = new Discovery(IDENTITY, OWN, () => {});
    let now = 0;
    return (text) => {
      const replies = discovery.answer(text, random.u32(), now += random.below(40));
      for (const reply of replies) assert.match(reply, HEAD);
      assert.ok(replies.length <= 9);
      return replies.length > 0 ? "answered" : "ignored";
    };
  },
};

const [HEADER, BODY] = CALLS[1].split("\n");
const POST = `POST ${CONTROL} HTTP/1.1\r\nHost: 192.168.1.1:5000\r\nSOAPAction: "${HEADER}"\r\n`;
const EVENTS = "SUBSCRIBE /igd2/WANIPConnection/events HTTP/1.1\r\n";

const http = {
  name: "http",
  seeds: [
    "HEAD /none HTTP/1.0\nUser-Agent: Xbox\n\n",
    `${POST}Content-Length: ${BODY.length}\r\n\r\n${BODY}`,
    `${POST}Transfer-Encoding: chunked\r\n\r\n${BODY.length.toString(16)};a\r\n${BODY}\r\n0\r\n\r\n`,
    `${EVENTS}NT: upnp:event\r\nCALLBACK: <http://192.168.1.10:49152/a><http://192.168.1.11>\r\nTIMEOUT: Second-60\r\n\r\n`,
    `${EVENTS}SID: LATEST\r\n\r\n`,
    `UN${EVENTS}SID: LATEST\r\n\r\n`,
  ],
  dictionary: ["/rootDesc.xml", "GET", "Content-Length: 8193\r\n", "Expect: 100-continue\r\n"],
  rejected: ["partial", "malformed", "too-large"],
  quickInputs: 8000,
  start(random) {
    const answer = startDevice(random);
    let sid = "";
    return async (text) => {
      const reading = readRequest(Buffer.from(text.replace("LATEST", sid)).toString("latin1"));
      if (reading.state !== "whole") return reading.state;
      assert.ok(reading.request.body.length <= 8192);
      const { headers, name } = await answer(reading.request);
      sid = headers?.SID ?? sid;
      return name;
    };
  },
};

const soap = {
  name: "soap",
  seeds: CALLS,
  mutations: [changeArgument],
  dictionary: [
    "<!DOCTYPE a>",
    "<![CDATA[",
    "]]>",
    "<!--",
    "&#x110000;",
    "<a/>",
    "<?a?>",
    "QueryStateVariable",
  ],
  longest: 8192,
  rejected: ["status 400"],
  quickInputs: 2500,
  start(random) {
    const answer = startDevice(random);
    return async (text) => {
      const end = text.indexOf("\n");
      const headers = new Map([["soapaction", text.slice(0, end)]]);
      return (await answer({
        method: "POST",
        target: CONTROL,
        headers,
        body: Buffer.from(text.slice(end + 1)),
      })).name;
    };
  },
};

export const targets = [ssdp, http, soap];
