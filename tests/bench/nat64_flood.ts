// UDP over many flows, each with a binding of its own. As a program, given FLOWS PACKETS STRIDE, it sends them.
import process from "node:process";
import { checked, libc } from "../../lib/os/libc.ts";
import { concat, filler, ipv6, udp } from "../support/packets.ts";

export const TEMPLATE = ipv6({ from: "2001:db8:6::1:0", to: "64:ff9b::11.9.9.9" }, udp(filler(64)));

/** Makes the packet at `at` one of flow number `flow`. Nothing on the way verifies its checksum. */
export function setFlow(view, at, flow) {
  view.setUint16(at + 22, flow % 1000);
  view.setUint16(at + 40, 1024 + flow / 1000);
}

/** A step that visits every flow, never in the order they were opened in, which would suit the cache. */
export const STRIDE = 618_041;

if (import.meta.main) {
  const [flows, packets, stride] = process.argv.slice(2).map(Number);
  const [AF_INET6, SOCK_RAW, IPPROTO_RAW] = [10, 3, 255];
  const socket = checked(libc().socket(AF_INET6, SOCK_RAW, IPPROTO_RAW));
  checked(
    libc().connect(
      socket,
      concat([AF_INET6], new Uint8Array(7), TEMPLATE.subarray(24, 40), [0, 0, 0, 0]),
      28,
    ),
  );
  const view = new DataView(TEMPLATE.buffer);
  for (let sent = 0, flow = 0; sent < packets; sent++, flow = (flow + stride) % flows) {
    setFlow(view, 0, flow);
    libc().send(socket, TEMPLATE, TEMPLATE.length, 0);
  }
}
