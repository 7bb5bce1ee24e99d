import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { invalidInput, messageOf, NatkitError, systemCode } from "../../lib/base/errors.ts";
import { type IsolatedProcess, spawnIsolated } from "../../lib/os/isolated_process.ts";
import { libc } from "../../lib/os/libc.ts";
import { ownCommand } from "../../lib/os/runtime.ts";
import { addCommand, DEBUG, type Parser } from "../framework/command.ts";
import { toggle } from "../framework/settings.ts";
import { runTour } from "./tour.ts";

/** Marks the copy of natkit that the demo starts inside its namespace. */
const INSIDE = "NATKIT_DEMO_INSIDE";

export function register(program: Parser): void {
  addCommand(program, {
    name: "demo",
    summary: "send ping and TCP through a translator, in throwaway network namespaces",
    description:
      "Builds an IPv6-only host, a gateway and an IPv4-only host as network namespaces, and sends " +
      "ping and TCP through natkit xlat siit. It changes nothing on this machine, and needs no root where " +
      "user namespaces are allowed.",
    examples: ["natkit demo", "natkit demo --dashboard", "natkit demo --json"],
    settings: {
      dashboard: toggle(
        "instead, watch a NAT64, a TURN server and a STUN server carry traffic, until you press q",
      ),
      json: toggle("print the results as JSON"),
      debug: DEBUG,
    },
    async run({ values }) {
      if (values.dashboard && values.json) {
        throw invalidInput("--json cannot be used with --dashboard", "Leave one of them out.");
      }
      if (!process.env[INSIDE]) return await runIsolated(process.argv.slice(2));
      return values.dashboard ? (await import("./show.ts")).runShow(values.debug) : runTour(values);
    },
  });
}

/** The namespaces have no names and end with their processes, so only a directory is left to remove. */
async function runIsolated(args: readonly string[]): Promise<number> {
  libc("the demo");
  let inside: IsolatedProcess | undefined;
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
    process.on(signal, () => inside && process.kill(inside.pid, signal));
  }
  const directory = mkdtempSync(join(tmpdir(), "natkit-demo-"));
  try {
    inside = spawnIsolated([...ownCommand(), ...args], {
      ...process.env,
      [INSIDE]: "1",
      NATKIT_RUN_DIR: directory,
      NATKIT_STATE_DIR: directory,
    });
    return await inside.exited;
  } catch (cause) {
    if (cause instanceof NatkitError || systemCode(cause) === undefined) throw cause;
    const remedy =
      "Run it as root (sudo), or allow unprivileged user namespaces; in a container, pass --privileged.";
    throw new NatkitError("permission", `cannot create a network namespace: ${messageOf(cause)}`, remedy, {
      cause,
    });
  } finally {
    inside = undefined;
    rmSync(directory, { recursive: true, force: true, maxRetries: 3 });
  }
}
