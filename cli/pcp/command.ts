import { addGroup, type Parser } from "../framework/command.ts";
import { addClientCommands } from "./client_commands.ts";
import { register as registerIgd } from "./igd.ts";
import { register as registerServer } from "./server.ts";

export function register(program: Parser): void {
  const pcp = addGroup(program, {
    name: "pcp",
    summary: "open ports on your gateway, or be the gateway that opens them",
    examples: ["natkit pcp announce", "natkit pcp map tcp 8080 --keep", "natkit pcp list"],
  });
  addClientCommands(pcp);
  registerServer(pcp);
  registerIgd(pcp);
}
