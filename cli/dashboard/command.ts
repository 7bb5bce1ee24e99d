import process from "node:process";
import { addCommand, type Parser } from "../framework/command.ts";
import { isTerminal, painterFor, printLine, STDOUT } from "../framework/output.ts";
import { toggle } from "../framework/settings.ts";

const STDIN = 0;
/** A rate takes two samples. */
const ONCE_INTERVAL_MS = 500;

export function register(program: Parser): void {
  addCommand(program, {
    name: "dashboard",
    summary: "watch every running service in the terminal",
    description:
      "Shows whether traffic flows through each running service and, if not, why: graphs, drops by " +
      "reason, sessions, allocations, mappings, leases and events. Press ? for the keys, and q to quit.",
    examples: ["sudo natkit dashboard", "sudo natkit dashboard --once", "natkit demo --dashboard"],
    settings: { once: toggle("print one frame and exit, as it does when the output is not a terminal") },
    run: ({ values }) => showDashboard(values.once),
  });
}

/** Returns the exit status. Ink is loaded only here, since `--help` loads every command. */
export async function showDashboard(once: boolean): Promise<number> {
  // React picks its build as it loads, and the development one is slow and keeps a record of every render.
  // With DEV, Ink would look for React's developer tools.
  Object.assign(process.env, { NODE_ENV: "production", DEV: "false" });
  const monitor = new (await import("./model/monitor.ts")).Monitor();
  const coloured = painterFor(STDOUT)("bold", "") !== "";
  await monitor.sample();
  if (!once && isTerminal(STDOUT) && isTerminal(STDIN) && process.env.TERM !== "dumb") {
    return await (await import("./live.tsx")).runLive(monitor, coloured);
  }

  const wait = monitor.read().services.length > 0 ? ONCE_INTERVAL_MS : 0;
  const [{ renderOnce }] = await Promise.all([
    import("./once.tsx"),
    new Promise((done) => setTimeout(done, wait)),
  ]);
  await monitor.sample();
  const columns = isTerminal(STDOUT) ? process.stdout.columns : Number(process.env.COLUMNS);
  printLine(
    renderOnce(
      monitor.read(),
      Number.isInteger(columns) && columns > 0 ? Math.min(columns, 1000) : 80,
      coloured,
    ),
  );
  return 0;
}
