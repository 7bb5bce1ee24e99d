import { closeSync, openSync } from "node:fs";
import { configureSync, type LogRecord } from "@logtape/logtape";
import { fileError, writeAll } from "../../lib/base/files.ts";
import { printable } from "../../lib/base/text.ts";
import { syslog } from "../../lib/os/syslog.ts";
import { noteEvent } from "../../lib/service/recent_events.ts";
import { painterFor, STDERR, writeErr } from "./output.ts";

const LEVELS = {
  trace: { colour: "dim", severity: 7 },
  debug: { colour: "dim", severity: 7 },
  info: { colour: "green", severity: 6 },
  warning: { colour: "yellow", severity: 4 },
  error: { colour: "red", severity: 3 },
  fatal: { colour: "red", severity: 2 },
} as const;

export interface LogTargets {
  readonly stderr: boolean;
  readonly syslog: boolean;
  readonly file: string | undefined;
  /** One more place for each line, with its syslog severity. */
  readonly other?: (severity: number, text: string) => void;
}

let targets: LogTargets = { stderr: true, syslog: false, file: undefined };
let fileDescriptor: number | undefined;

/** Writes the log, a line for each record whatever its text holds. It goes to stderr until redirected. */
export function configureLogging(debug: boolean): void {
  const paint = painterFor(STDERR);
  const lines = ({ timestamp, level, message }: LogRecord): void => {
    const [time, text] = [new Date(timestamp).toISOString(), printable(message.join(""))];
    if (level !== "trace" && level !== "debug") noteEvent(time, level === "fatal" ? "error" : level, text);
    if (targets.stderr) writeErr(`${paint("dim", time)} ${paint(LEVELS[level].colour, level)} ${text}\n`);
    if (targets.syslog) syslog(LEVELS[level].severity, text);
    targets.other?.(LEVELS[level].severity, text);
    if (fileDescriptor !== undefined) {
      writeAll(fileDescriptor, new TextEncoder().encode(`${time} ${level} ${text}\n`));
    }
  };
  // The sink's own failures, such as a full disk, are the only records of the second logger.
  const failures = ({ properties }: LogRecord): void =>
    writeErr(`cannot write the log: ${printable(String(properties.error))}\n`);
  configureSync({
    reset: true,
    sinks: { lines, failures },
    loggers: [
      { category: "natkit", lowestLevel: debug ? "debug" : "info", sinks: ["lines"] },
      { category: ["logtape", "meta"], lowestLevel: "warning", sinks: ["failures"] },
    ],
  });
}

/** Opens the file afresh each time, so that a reload follows a log rotation. */
export function redirectLog(next: LogTargets): void {
  let opened: number | undefined;
  try {
    if (next.file !== undefined) opened = openSync(next.file, "a", 0o640);
  } catch (cause) {
    throw fileError("failed", "append to the log", next.file ?? "", cause);
  }
  if (fileDescriptor !== undefined) closeSync(fileDescriptor);
  [targets, fileDescriptor] = [next, opened];
}
