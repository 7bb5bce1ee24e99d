// Greets whoever connects from outside, until Ctrl-C. Run it with: bun examples/pcp_map.ts [GATEWAY]
import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import process from "node:process";
import { mapPort, type PortMapping } from "natkit";

// Listen first, so that the port is ours by the time it is opened to the world.
const server = createServer((socket) => socket.on("error", () => {}).end("Hello from behind a NAT.\n"));
await once(server.listen(0, "0.0.0.0"), "listening");

const show = ({ externalAddress, externalPort }: PortMapping): void =>
  console.log(`reachable at ${externalAddress}:${externalPort}`);

try {
  const mapping = await mapPort("tcp", (server.address() as AddressInfo).port, {
    server: process.argv[2],
    onChange: show,
    onLost: (error) => console.error(error.message),
  });
  const interrupted = once(process, "SIGINT");
  show(mapping);
  await interrupted;
  await mapping.close();
} finally {
  server.close();
}
