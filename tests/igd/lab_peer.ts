// Runs inside a lab host. It echoes on the TCP and UDP ports it is given, and prints what it gets on port 49152,
// which takes events, and from the SSDP group.
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { createServer } from "node:net";
import process from "node:process";

const [address, ...ports] = process.argv.slice(2);
const listening = (socket) => once(socket, "listening");

for (const port of ports.map(Number)) {
  await listening(createServer((client) => client.on("error", () => {}).pipe(client)).listen(port, address));
  const udp = createSocket("udp4").on("message", (bytes, from) => udp.send(bytes, from.port, from.address));
  await listening(udp.bind(port, address));
}
await listening(
  createServer((client) =>
    client.on("error", () => {}).on("data", (text) => {
      console.log(String(text));
      client.end("HTTP/1.1 200 OK\r\n\r\n");
    })
  ).listen(49152, address),
);
const ssdp = createSocket({ type: "udp4", reuseAddr: true }).on(
  "message",
  (text) => console.log(String(text)),
);
await listening(ssdp.bind(1900));
ssdp.addMembership("239.255.255.250", address);
console.log("listening");
