import { addGroup, type Parser } from "../framework/command.ts";
import { registerClient } from "./client.ts";
import { registerDecode } from "./decode.ts";
import { registerEncode } from "./encode.ts";
import { registerLeases } from "./leases.ts";
import { registerServer } from "./server.ts";

export function register(program: Parser): void {
  const group = addGroup(program, {
    name: "dhcp",
    summary: "read and write the DHCP options that provision MAP and lw4o6",
    examples: [
      "natkit dhcp decode 005f001e0059000d001018c00002002820010db800005b00094020010db8ffff0000",
      "natkit dhcp encode --type map-t --rule 2001:db8::/40,192.0.2.0/24,16 --dmr 2001:db8:ffff::/64",
    ],
  });
  registerDecode(group);
  registerEncode(group);
  registerClient(group);
  registerServer(group);
  registerLeases(group);
}
