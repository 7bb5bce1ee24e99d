import { addGroup, type Parser } from "../framework/command.ts";
import { addSiit, SIIT_EXAMPLES } from "./siit.ts";

export function register(program: Parser): void {
  const xlat = addGroup(program, {
    name: "xlat",
    summary: "translate packets between IPv4 and IPv6, live or from a capture",
    examples: SIIT_EXAMPLES,
  });
  addSiit(xlat);
}
