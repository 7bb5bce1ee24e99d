// Makes N allocations over UDP on loopback. On SIGWINCH, it prints how many of them the server still has.
import process from "node:process";
import { parseEndpoint } from "../../lib/ip/endpoint.ts";
import { TurnClient } from "../../lib/turn/client/client.ts";

const server = [[{ protocol: "udp", endpoint: parseEndpoint("127.0.0.1:3478") }]];
const clients = [];
while (clients.length < Number(process.argv[2])) {
  clients.push(await TurnClient.allocate(server, { username: "alice", password: "secret" }));
}
process.on("SIGWINCH", async () => {
  const asked = await Promise.allSettled(
    clients.map((client) => client.permit(parseEndpoint("192.0.2.1:1"))),
  );
  console.log(`kept ${asked.filter(({ status }) => status === "fulfilled").length}`);
});
console.log("holding");
