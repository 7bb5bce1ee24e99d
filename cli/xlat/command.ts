import { addGroup, type Parser } from "../framework/command.ts";
import * as clat from "./clat.ts";
import * as doctor from "./doctor.ts";
import * as nat64 from "./nat64.ts";
import * as siit from "./siit.ts";
import * as softwire from "./softwire/command.ts";
import * as tayga from "./tayga/command.ts";

export function register(program: Parser): void {
  const xlat = addGroup(program, {
    name: "xlat",
    summary: "translate packets between IPv4 and IPv6, live or from a capture",
    examples: [
      "sudo natkit xlat nat64",
      "sudo natkit xlat clat",
      "sudo natkit xlat siit --prefix 2001:db8:64::/96 --eam 192.0.2.10=2001:db8:6::10",
    ],
  });
  for (const command of [nat64, clat, siit, softwire, tayga, doctor]) command.register(xlat);
}
