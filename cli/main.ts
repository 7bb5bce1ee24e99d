import process from "node:process";
import manifest from "../package.json" with { type: "json" };
import type { Parser } from "./framework/command.ts";
import { reportError } from "./framework/output.ts";
import { createProgram, runProgram } from "./framework/program.ts";

type CommandModule = { register(program: Parser, args: readonly string[]): Promise<void> | void };

/** Each command loads only when it is named, which keeps short runs quick. */
const COMMANDS = new Map<string, () => Promise<CommandModule>>([
  ["xlat", () => import("./xlat/command.ts")],
  ["status", () => import("./status.ts")],
  ["dashboard", () => import("./dashboard/command.ts")],
  ["turn-server", () => import("./turn/server.ts")],
  ["turn-client", () => import("./turn/client.ts")],
  ["demo", () => import("./demo/command.ts")],
  ["map-calc", () => import("./map_calc/command.ts")],
  ["dhcp", () => import("./dhcp/command.ts")],
  ["stun", () => import("./stun/command.ts")],
  ["pcp", () => import("./pcp/command.ts")],
  // Last, because it describes the commands registered before it.
  ["completions", () => import("./completions.ts")],
]);

/** The command that natkit runs when it is called by the name of a tool it replaces. */
const OTHER_NAMES = new Map([["mapcalc", ["map-calc", "openwrt"]], ["tayga", ["xlat", "tayga"]]]);

async function main(args: readonly string[]): Promise<void> {
  // Whatever the command, it must not outlive a launcher that was killed.
  if (process.env.NATKIT_PARENT) (await import("../lib/os/parent.ts")).followParent();
  const program = createProgram({
    name: "natkit",
    summary: "IPv4/IPv6 translation and NAT tools for networks that have run out of IPv4.",
    examples: [
      "natkit demo",
      "sudo natkit xlat siit --prefix 2001:db8:64::/96 --eam 192.0.2.10=2001:db8:6::10",
      "sudo natkit status",
      "natkit map-calc --rule 2001:db8::/40,192.0.2.0/24,16 192.0.2.18:1232",
      "natkit stun probe",
    ],
  }, manifest.version);
  const named = args[0] === "completions" ? undefined : COMMANDS.get(args[0]);
  for (const load of named ? [named] : COMMANDS.values()) await (await load()).register(program, args);
  await runProgram(program, args);
}

const invokedAs = process.env.NATKIT_INVOKED_AS ?? process.argv0.slice(process.argv0.lastIndexOf("/") + 1);
const args = [...OTHER_NAMES.get(invokedAs) ?? [], ...process.argv.slice(2)];
try {
  await main(args);
} catch (error) {
  process.exitCode = reportError(error, args.includes("--debug"));
}
process.exit();
