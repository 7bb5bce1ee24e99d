// Runs in a lab host beside a server on loopback: bulk data through a TCP relay, and a client that stops reading.
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { parseEndpoint } from "../../lib/ip/endpoint.ts";
import { LongTermCredentials } from "../../lib/stun/auth/long_term_client.ts";
import { StunClient } from "../../lib/stun/client/client.ts";
import { field } from "../../lib/stun/wire/attribute.ts";
import { TurnClient } from "../../lib/turn/client/client.ts";
import * as wire from "../../lib/turn/wire.ts";
import { build } from "../stun/fixture.ts";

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
const isFromRelay = sourcePort === client.relayed[0].port;

await client.permit(parseEndpoint("127.0.0.1:1"));
const accepted = new Promise((resolve) => client.events = { connection: (accept) => resolve(accept()) });
connect(client.relayed[0].port, "127.0.0.1").end(data);
const received = await readAll(await accepted);

// Data in the same segment as the ConnectionBind, which begins like a frame and goes on as none.
const early = Buffer.concat([build(), Buffer.from([0xff, 1, 2])]);
const login = new LongTermCredentials("alice", "secret");
const control = await StunClient.connect(server[0][0], {
  credentials: login,
  understood: wire.TURN_ATTRIBUTES,
});
await control.request(wire.Method.allocate, [field(wire.REQUESTED_TRANSPORT, 6)]);
const { message } = await control.request(wire.Method.connect, [
  field(wire.XOR_PEER_ADDRESS, parseEndpoint("127.0.0.2:7000")),
]);
const { fields, signature } = login.attempt();
const bind = build([field(wire.CONNECTION_ID, message.get(wire.CONNECTION_ID)), ...fields], {
  method: wire.Method.connectionBind,
  signature,
});
const hasty = connect({ port: 3478, host: "127.0.0.1", allowHalfOpen: true });
const pipelined = await readAll(hasty.end(Buffer.concat([bind, early])));

// The test now stops this process, and floods this relay.
const slow = await TurnClient.allocate(server, credentials);
await slow.permit(parseEndpoint("127.0.0.1:1"));
console.log(JSON.stringify({
  echoed: echoed.equals(Buffer.concat([Buffer.from("hello"), data])),
  isFromRelay,
  pipelined: pipelined.subarray(-early.length).equals(early),
  received: received.equals(data),
  slowPort: slow.relayed[0].port,
}));
await sleep(60_000);
process.exit();
