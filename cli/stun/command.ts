import { addGroup, type Parser } from "../framework/command.ts";
import { addBind } from "./bind.ts";
import { addProbe } from "./probe.ts";
import { addServer } from "./server.ts";

export function register(program: Parser): void {
  const stun = addGroup(program, {
    name: "stun",
    summary: "find out what NAT you are behind, or run a STUN server",
    examples: [
      "natkit stun probe",
      "natkit stun bind stun.cloudflare.com",
      "natkit stun server --listen 0.0.0.0",
    ],
  }).alias("stun-client");
  addProbe(stun);
  addBind(stun);
  addServer(stun);
}
