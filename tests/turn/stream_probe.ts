// Runs in a lab host beside a server on loopback: bulk data through a TCP relay, and a client that stops reading.
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { parseEndpoint } from "../../lib/ip/endpoint.ts";
import { TurnClient } from "../../lib/turn/client/client.ts";

const server = [[{ protocol: "tcp", endpoint: parseEndpoint("127.0.0.1:3478") }]];
const credentials = { username: "alice", password: "secret" };
const data = randomBytes(8 << 20);

function readAll(socket) {
  const chunks = [];
  return once(socket.on("data", (chunk) => chunks.push(chunk)).resume(), "end").then(() =>
    Buffer.concat(chunks)
  );
}

// The peer speaks first, and answers only after the other side has finished sending.
let sourcePort;
const peer = createServer({ allowHalfOpen: true }, async (socket) => {
  sourcePort = socket.remotePort;
  socket.write("hello");
  socket.end(await readAll(socket));
});
await once(peer.listen(7000, "127.0.0.2"), "listening");
const client = await TurnClient.allocate(server, { ...credentials, transport: "tcp" });
const outward = await client.connect(parseEndpoint("127.0.0.2:7000"));
const echoed = await readAll(outward.end(data));

await client.permit(parseEndpoint("127.0.0.1:1"));
const accepted = new Promise((resolve) => client.events = { connection: (accept) => resolve(accept()) });
connect(client.relayed[0].port, "127.0.0.1").end(data);
const received = await readAll(await accepted);

// The test now stops this process, and floods this relay.
const slow = await TurnClient.allocate(server, credentials);
await slow.permit(parseEndpoint("127.0.0.1:1"));
console.log(JSON.stringify({
  echoed: echoed.equals(Buffer.concat([Buffer.from("hello"), data])),
  isFromRelay: sourcePort === client.relayed[0].port,
  received: received.equals(data),
  slowPort: slow.relayed[0].port,
}));
await sleep(60_000);
process.exit();
