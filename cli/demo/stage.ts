// What both demos need: a network, and services that end with the demo.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { constants } from "node:os";
import process from "node:process";
import { messageOf, NatkitError, systemCode } from "../../lib/base/errors.ts";
import { ownCommand } from "../../lib/os/runtime.ts";
import { writeErr } from "../framework/output.ts";

export function buildNetwork<Hosts>(build: () => Hosts): Hosts {
  try {
    return build();
  } catch (cause) {
    if (systemCode(cause) === undefined) throw cause;
    const remedy = "Run it as root (sudo), on a kernel with IPv6 and the veth driver.";
    throw new NatkitError("failed", `cannot build the demo's network: ${messageOf(cause)}`, remedy, {
      cause,
    });
  }
}

/** Runs `action` once these natkit commands are ready. Returns its exit status, or that of a signal. */
export async function withServices(
  commands: readonly (readonly string[])[],
  debug: boolean,
  action: (interrupted: Promise<number>) => Promise<number>,
): Promise<number> {
  const interruption = Promise.withResolvers<number>();
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
    process.on(signal, () => interruption.resolve(128 + constants.signals[signal]));
  }
  const services = commands.map((command) => startService(command, debug));
  try {
    return await Promise.race([
      interruption.promise,
      Promise.all(services.map(({ ready }) => ready)).then(() => action(interruption.promise)),
    ]);
  } finally {
    await Promise.all(services.map(({ stop }) => stop()));
  }
}

function startService(
  command: readonly string[],
  debug: boolean,
): { ready: Promise<void>; stop(): Promise<void> } {
  const [program, ...args] = [...ownCommand(), ...command];
  const env = { ...process.env, NATKIT_PARENT: String(process.pid) };
  // Detached, so that Ctrl-C reaches it only through us, and never in the middle of a transfer.
  const child = spawn(program, args, { env, stdio: ["ignore", "ignore", "pipe"], detached: true });
  const closed = once(child, "close");
  const ready = new Promise<void>((resolve, reject) => {
    let log = "";
    let isReady = false;
    child.stderr.setEncoding("utf8").on("data", (text: string) => {
      if (debug) writeErr(text);
      isReady ||= / ready: /.test(log += text);
      if (isReady) resolve();
    });
    closed.then(() => {
      const [, message = `natkit ${command[0]} stopped`, remedy = "Run again with --debug."] =
        /^natkit: (.*)\n(.*)/m.exec(log) ?? [];
      reject(new NatkitError("failed", message, remedy));
    }, reject);
  });
  return {
    ready,
    async stop() {
      child.kill("SIGTERM");
      await closed;
    },
  };
}
