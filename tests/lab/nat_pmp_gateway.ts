// A router's answer to NAT-PMP's request for the external address: `nat_pmp_gateway.ts OWN EXTERNAL`.
import { createSocket } from "node:dgram";
import process from "node:process";

const [own, external] = process.argv.slice(2);
const socket = createSocket("udp4").on("message", (_, { address, port }) => {
  socket.send(Uint8Array.of(0, 128, 0, 0, 0, 0, 0, 1, ...external.split(".").map(Number)), port, address);
}).bind(5351, own, () => console.error("listening"));
