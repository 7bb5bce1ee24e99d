// Runs in a lab host: sends through a relay what a check does not, and prints what comes back.
import process from "node:process";
import { parseEndpoint } from "../../lib/ip/endpoint.ts";
import { TurnClient } from "../../lib/turn/client/client.ts";
import { openTurnRelay } from "../../mod.ts";

const credentials = { username: "alice", password: "secret" };
const [echo, closed] = ["198.51.100.2:3480", "198.51.100.2:9"].map((text) => parseEndpoint(text));
const results = {};

for (const protocol of ["udp", "tcp"]) {
  const client = await TurnClient.allocate([[{ protocol, endpoint: parseEndpoint("192.0.2.1:3478") }]], {
    ...credentials,
    dontFragment: true,
  });
  await client.bind(echo);
  const answerTo = (...args) =>
    new Promise((resolve) => {
      client.events = { data: (bytes) => resolve(bytes.length), icmp: resolve };
      client.send(...args);
    });
  results[protocol] = [
    await answerTo(closed, new Uint8Array(10)),
    await answerTo(echo, new Uint8Array(1380), true),
    await answerTo(echo, new Uint8Array(1380)),
  ];
  await client.close();
}

// A burst of equal datagrams, which the server merges, and which are too long for the peer's link.
const burst = Promise.withResolvers();
const heard = [];
const relay = await openTurnRelay("turn:192.0.2.1", {
  ...credentials,
  onData: (data) => heard.push(data[0]) === 20 && burst.resolve(heard),
});
await relay.permit("198.51.100.2:3480");
for (let index = 0; index < 20; index++) {
  relay.send("198.51.100.2:3480", new Uint8Array(index < 10 ? 100 : 1400).fill(index));
}
console.log(JSON.stringify({ ...results, burst: await burst.promise }));
await relay.close();
process.exit();
