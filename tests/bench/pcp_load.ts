// `pcp_load.ts SELF SERVER FILL SAMPLES`: gives a server that many mappings to keep, and then times requests, one at
// a time. Prints the median of each kind as JSON.
import { createSocket } from "node:dgram";
import { once } from "node:events";
import process from "node:process";
import { read, request } from "../pcp/server_fixture.ts";
import { median } from "./report.ts";

const [from, server, fill, samples] = process.argv.slice(2);
const socket = createSocket("udp4");

async function timed(port, lifetime) {
  const bytes = request({ from, port, suggest: lifetime && port, lifetime });
  const start = performance.now();
  socket.send(bytes, 5351, server);
  const [reply] = await once(socket, "message", { signal: AbortSignal.timeout(10_000) });
  const elapsed = performance.now() - start;
  if (read(reply).result !== "SUCCESS") throw new Error(`port ${port}: ${read(reply).result}`);
  return elapsed;
}

for (let held = 0; held < Number(fill); held++) await timed(10000 + held, 3600);
// A cold client's own time would hide the server's.
if (fill === "0") { for (let renewal = 0; renewal < 2000; renewal++) await timed(10000, 3600); }
const medians = {};
for (const [name, lifetime] of [["create", 3600], ["renew", 3600], ["remove", 0]]) {
  const times = [];
  for (let sample = 0; sample < Number(samples); sample++) times.push(await timed(30000 + sample, lifetime));
  medians[name] = median(times);
}
console.log(JSON.stringify(medians));
socket.close();
