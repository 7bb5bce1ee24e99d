// Load from inside a lab host: `load.ts KIND SELF SERVER PER_SECOND SECONDS`. Its mappings are short-lived.
import { randomBytes, randomInt } from "node:crypto";
import { createSocket } from "node:dgram";
import { connect } from "node:net";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { encodeRequest } from "../../lib/pcp/wire/message.ts";
import { RESULT } from "../../lib/pcp/wire/results.ts";
import { ip, request } from "./server_fixture.ts";

const [kind, from, server, perSecond, seconds] = process.argv.slice(2);
const socket = createSocket("udp4").on("error", () => {}).bind(0, from);
const send = (bytes, port = 5351) => socket.send(bytes, port, server, () => {});
const TYPE = "urn:schemas-upnp-org:service:WANIPConnection:2";

function http(text) {
  const client = connect({ host: server, port: 5000, localAddress: from }, () => client.write(text));
  client.on("error", () => {}).resume();
}

function soap(action, fields) {
  const markup = Object.entries(fields).map(([name, value]) => `<New${name}>${value}</New${name}>`).join("");
  const body = `<Envelope><Body><${action}>${markup}</${action}></Body></Envelope>`;
  const head = `SOAPAction: "${TYPE}#${action}"\r\nContent-Length: ${body.length}`;
  http(`POST /igd2/WANIPConnection/control HTTP/1.1\r\n${head}\r\n\r\n${body}`);
}

const somePort = () => randomInt(20000, 30000);

const KINDS = {
  pcp(count) {
    const port = 20000 + (count >> 1) % 10000;
    send(request({ from, port, lifetime: count % 8 === 1 ? 0 : 2 }));
  },

  /** New mappings, sets of every port, logins that go no further, and noise. */
  pcpFlood(count) {
    const options = [{ type: "NONCE", value: count }];
    const login = { opcode: "AUTHENTICATION", result: RESULT.INITIATION, sessionId: 0, sequence: 0, options };
    send([
      () => request({ from, port: somePort(), lifetime: 3 }),
      () => request({ from, port: 30000, count: 65535, lifetime: 3, nonce: count }),
      () => encodeRequest({ ...login, lifetime: 0, clientAddress: ip(from) }),
      () => randomBytes(randomInt(1, 4000)),
    ][count % 4]());
  },

  upnp(count) {
    const port = somePort();
    if (count % 2 === 1) return soap("GetGenericPortMappingEntry", { PortMappingIndex: 0 });
    soap("AddPortMapping", { ExternalPort: port, InternalPort: port, Protocol: "UDP", LeaseDuration: 2 });
  },

  /** Searches, subscriptions, and requests that never end. */
  upnpFlood(count) {
    send('M-SEARCH * HTTP/1.1\r\nMAN: "ssdp:discover"\r\nST: ssdp:all\r\n\r\n', 1900);
    const callback = `NT: upnp:event\r\nCALLBACK: <http://${from}:9/>\r\nTIMEOUT: Second-3`;
    if (count % 4 === 0) http(`SUBSCRIBE /igd2/WANIPConnection/events HTTP/1.1\r\n${callback}\r\n\r\n`);
    if (count % 16 === 1) http("GET /");
  },
};

const start = performance.now();
for (let count = 0, elapsed = 0; elapsed < Number(seconds); elapsed = (performance.now() - start) / 1000) {
  while (count < elapsed * Number(perSecond)) KINDS[kind](count++);
  await sleep(20);
}
process.exit();
