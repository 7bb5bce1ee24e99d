// `load.ts SERVER prefix|ipv4 FIRST COUNT`: a relay with many clients, 64 at a time. Prints each lease as it is
// acknowledged, and gives up after 30 seconds without an answer.
import { createSocket } from "node:dgram";
import process from "node:process";
import { hex, iaPd, option, read, relayed, v4, v6 } from "./messages.ts";

const [server, kind, first, count] = process.argv.slice(2);
const socket = createSocket("udp6");
const waiting = new Map();
let [next, silence] = [Number(first), 0];

const opening = (client) => kind === "prefix" ? v6("solicit", client, iaPd()) : v4("discover", client);

function send(client, message) {
  waiting.set(client, message);
  socket.send(Uint8Array.fromHex(relayed(message, "2001:db8:a::2", option(18, hex(client, 4)))), 547, server);
}

function startAnother() {
  const client = next++;
  if (client < Number(first) + Number(count)) {
    send(client, opening(client));
  } else if (waiting.size === 0) {
    clearInterval(timer);
    socket.close();
  }
}

socket.on("error", () => {}).on("message", (bytes) => {
  const answer = read(bytes.toString("hex"));
  const client = parseInt(answer.relays[0].interfaceId, 16);
  if (!waiting.has(client)) return;
  silence = 0;
  // A second offer, from a server that has restarted, must not lead to a second request.
  const isOffer = answer.type === 2 || answer.kind === "offer";
  if (isOffer && waiting.get(client) !== opening(client)) return;
  if (answer.type === 2) {
    return send(client, v6("request", client, option(2, answer.options[2]), iaPd(answer.prefix)));
  }
  if (answer.kind === "nak") return send(client, opening(client));
  if (answer.kind === "offer") {
    const source = `2001:db8:c::${hex(client >> 16, 2)}:${hex(client & 0xffff, 2)}`;
    return send(client, v4("request", client, { ...answer, source }));
  }
  console.log(`${client} ${answer.prefix ?? `${answer.address}#${answer.ports[2]}`}`);
  waiting.delete(client);
  startAnother();
});

const timer = setInterval(() => {
  if (++silence > 150) throw new Error(`${waiting.size} clients have no answer`);
  if (silence > 1) { for (const [client, message] of waiting) send(client, message); }
}, 200);
socket.bind(547, () => {
  for (let started = 0; started < Math.min(64, Number(count)); started++) startAnother();
});
