import { statSync } from "node:fs";
import { invalidInput } from "../../../lib/base/errors.ts";
import { readTextFile } from "../../../lib/base/files.ts";
import { quote } from "../../../lib/base/text.ts";
import { isTaygaConf, MOST_CONF_MIB } from "../../../lib/xlat/tayga/conf.ts";
import { addRawCommand, type Parser } from "../../framework/command.ts";
import { METRICS } from "../../framework/metrics_setting.ts";
import { defaulted, optional, resolveSettings, toggle, type Values } from "../../framework/settings.ts";
import { path, text } from "../../framework/value_types.ts";
import { shellLine } from "../shell_line.ts";

const SETTINGS = {
  config: { ...defaulted(path(), "/etc/tayga.conf", "the tayga.conf to read"), short: "c" },
  check: toggle("validate, print the effective tayga.conf, and touch nothing"),
  nodetach: toggle("stay in the foreground", "n"),
  user: optional(text("USER"), "become this user once set up", "u"),
  group: optional(text("GROUP"), "become this group once set up (default: the user's)", "g"),
  chroot: toggle("make data-dir the root directory; needs --user", "r"),
  pidfile: optional(path(), "write the process ID to this file", "p"),
  mktun: toggle("create the device as a persistent one, and exit"),
  rmtun: toggle("remove the persistent device, and exit"),
  syslog: toggle("log to the system log alone"),
  stdout: toggle("log to stdout, in the foreground"),
  journal: toggle("log to systemd's journal, in the foreground"),
  metrics: METRICS,
};

export type TaygaFlags = Values<typeof SETTINGS> & { readonly d: boolean };

export function register(xlat: Parser): void {
  addTayga(xlat, "tayga", false);
}

/** With `staysInFront` it runs as natkit's other services do, where TAYGA would detach. */
export function addTayga(parent: Parser, name: string, staysInFront: boolean): void {
  const command = addRawCommand(parent, {
    name,
    summary: "stand in for TAYGA, with its flags and its tayga.conf",
    description: "Stands in for TAYGA, as natkit also does when it is named tayga. It goes into the " +
      "background and logs to the system log, and sets up only what tayga.conf asks for.",
    examples: [
      "natkit xlat tayga -c examples/tayga.conf --check",
      "sudo natkit xlat tayga -c examples/tayga.conf --nodetach",
      "sudo natkit xlat tayga -c examples/tayga.conf --user nobody --chroot --pidfile /run/tayga.pid",
    ],
    settings: SETTINGS,
  }, async (flags) => {
    const { values } = resolveSettings(SETTINGS, [flags]);
    const d = flags.has("debug") || "d" in command.opts();
    return (await import("./run.ts")).runTayga({ ...values, d, nodetach: values.nodetach || staysInFront });
  });
  command.option("-d", "the same as --debug: log everything to stdout, in the foreground");
}

/** The value of `-c` or `--config` among the arguments. */
export function configArgument(args: readonly string[]): string | undefined {
  for (const [index, arg] of args.entries()) {
    const match = /^(?:-c(.*)|--config(?:=(.*))?)$/s.exec(arg);
    if (match) return match[1] || match[2] || args[index + 1];
  }
}

/** For a mode whose `-c` takes TOML. */
export function refuseTaygaConf(file: string, mode: string): void {
  if (!holdsTaygaConf(file)) return;
  throw invalidInput(
    `${quote(file)} is a tayga.conf, and xlat ${mode} takes TOML`,
    `Run: ${shellLine(["sudo", "natkit", "xlat", "tayga", "--nodetach", "-c", file])}`,
  );
}

function holdsTaygaConf(file: string): boolean {
  try {
    // A pipe can be read only once.
    return statSync(file).isFile() && isTaygaConf(readTextFile(file, MOST_CONF_MIB));
  } catch {
    // The mode says why it cannot be read.
    return false;
  }
}
