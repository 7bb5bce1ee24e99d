import { configureSync, type LogRecord } from "@logtape/logtape";
import { printable } from "../../lib/base/text.ts";
import { painterFor, STDERR, writeErr } from "./output.ts";

const COLOURS = {
  trace: "dim",
  debug: "dim",
  info: "green",
  warning: "yellow",
  error: "red",
  fatal: "red",
} as const;

/** Sends the log to stderr, a line for each record whatever its text holds. */
export function configureLogging(debug: boolean): void {
  const paint = painterFor(STDERR);
  const stderr = ({ timestamp, level, message }: LogRecord): void => {
    const time = paint("dim", new Date(timestamp).toISOString());
    writeErr(`${time} ${paint(COLOURS[level], level)} ${printable(message.join(""))}\n`);
  };
  configureSync({
    reset: true,
    sinks: { stderr },
    loggers: [
      { category: "natkit", lowestLevel: debug ? "debug" : "info", sinks: ["stderr"] },
      { category: ["logtape", "meta"], lowestLevel: "warning", sinks: ["stderr"] },
    ],
  });
}
