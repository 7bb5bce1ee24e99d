// `pcp_load.ts SELF SERVER TOTAL SAMPLES`: fills a server with mappings, one request at a time, and times more
// requests at each tenfold size. Prints a line of JSON for each size.
import { createSocket } from "node:dgram";
import { once } from "node:events";
import process from "node:process";
import { read, request } from "../pcp/server_fixture.ts";
import { median } from "./report.ts";

const [from, server, total, samples] = process.argv.slice(2);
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

for (let size = 100, held = 0; size <= Number(total); size *= 10) {
  while (held < size) await timed(10000 + held++, 3600);
  const row = { size };
  for (const [name, lifetime] of [["create", 3600], ["renew", 3600], ["remove", 0]]) {
    const times = [];
    for (let sample = 0; sample < Number(samples); sample++) {
      times.push(await timed(30000 + sample, lifetime));
    }
    row[name] = median(times);
  }
  console.log(JSON.stringify(row));
}
socket.close();
