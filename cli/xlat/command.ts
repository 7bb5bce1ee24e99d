import { addGroup, type Parser } from "../framework/command.ts";
import * as clat from "./clat.ts";
import * as doctor from "./doctor.ts";
import * as nat64 from "./nat64.ts";
import * as siit from "./siit.ts";
import * as softwire from "./softwire/command.ts";
import * as tayga from "./tayga/command.ts";

export function register(program: Parser, args: readonly string[]): void {
  const config = args[0] === "xlat" ? tayga.configArgument(args) : undefined;
  // Only a tayga.conf says by itself what to run.
  if (config !== undefined && args[1].startsWith("-")) return tayga.addTayga(program, "xlat", true);

  const xlat = addGroup(program, {
    name: "xlat",
    summary: "translate packets between IPv4 and IPv6, live or from a capture",
    description: "Translates packets between IPv4 and IPv6, live or from a capture. With no mode, " +
      "-c FILE runs a tayga.conf in the foreground.",
    examples: [
      "sudo natkit xlat nat64",
      "sudo natkit xlat clat",
      "sudo natkit xlat siit --prefix 2001:db8:64::/96 --eam 192.0.2.10=2001:db8:6::10",
    ],
  });
  for (const command of [nat64, clat, siit, softwire, tayga, doctor]) command.register(xlat);
  xlat.hook("preSubcommand", (_, mode) => {
    if (config === undefined || ["tayga", "doctor"].includes(mode.name())) return;
    tayga.refuseTaygaConf(config, mode.name());
  });
}
