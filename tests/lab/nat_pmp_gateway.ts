// A router with NAT-PMP and no PCP, which tells only its external address: `nat_pmp_gateway.ts OWN EXTERNAL`.
import { createSocket } from "node:dgram";
import process from "node:process";

const [own, external] = process.argv.slice(2);
const socket = createSocket("udp4").on("message", ([version], { address, port }) => {
  const reply = version === 0 ? [0, 128, 0, 0, 0, 0, 0, 1, ...external.split(".")] : [0, 0, 0, 1, 0, 0, 0, 1];
  socket.send(Uint8Array.from(reply, Number), port, address);
}).bind(5351, own, () => console.error("listening"));
