import process from "node:process";
import { fstatSync } from "node:fs";
import { NatkitError, systemCode } from "../../lib/base/errors.ts";
import { fileError, shortageError, writeAll } from "../../lib/base/files.ts";
import { printable } from "../../lib/base/text.ts";

export const STDOUT = 1;
export const STDERR = 2;

/** The reader of our output has gone. It unwinds the command, which then ends quietly. */
class ClosedPipe extends Error {}

const encoder = new TextEncoder();

/** By descriptor, what takes a service's output once it runs. */
export const diversions = new Map<number, { write(bytes: Uint8Array): void }>();

function write(descriptor: number, data: string | Uint8Array): void {
  const bytes = typeof data === "string" ? encoder.encode(data) : data;
  const diversion = diversions.get(descriptor);
  if (diversion) diversion.write(bytes);
  else writeAll(descriptor, bytes);
}

/** Writes results to stdout, and waits until they are taken. */
export function writeOut(data: string | Uint8Array): void {
  try {
    write(STDOUT, data);
  } catch (cause) {
    if (systemCode(cause) === "EPIPE" || systemCode(cause) === "ECONNRESET") throw new ClosedPipe();
    throw fileError("failed", "write", "standard output", cause);
  }
}

export function printLine(line: string): void {
  writeOut(`${line}\n`);
}

export function printJson(value: unknown): void {
  printLine(JSON.stringify(value));
}

/** Writes logs and progress to stderr. */
export function writeErr(text: string): void {
  try {
    write(STDERR, text);
  } catch {
    // There is nowhere left to report this, and a service must outlive its log reader.
  }
}

export function isTerminal(descriptor: number): boolean {
  try {
    // Loading node:tty slows every start, and only a character device can be a terminal.
    if (!fstatSync(descriptor).isCharacterDevice()) return false;
  } catch {
    // Windows cannot describe every handle.
    return false;
  }
  return process.getBuiltinModule("node:tty").isatty(descriptor);
}

const STYLES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33, blue: 34, magenta: 35, cyan: 36 } as const;

export type Painter = (style: keyof typeof STYLES, text: string) => string;

/** Colours text for this descriptor: only on a terminal, and never under NO_COLOR. */
export function painterFor(descriptor: number): Painter {
  const coloured = !process.env.NO_COLOR && process.env.TERM !== "dumb" && isTerminal(descriptor);
  return (style, text) => coloured ? `\x1b[${STYLES[style]}m${text}\x1b[0m` : text;
}

let stackTracesWanted = false;

/** For `debug = true` in a configuration file, which is read long after the arguments. */
export function showStackTraces(wanted: boolean): void {
  stackTracesWanted = wanted;
}

/** Prints the cause on one line and the remedy on the next, and returns the exit status. */
export function reportError(error: unknown, withStack: boolean): number {
  if (error instanceof ClosedPipe) return 0;
  const known = error instanceof NatkitError ? error : shortageError(error);
  const message = known?.message ?? `unexpected failure: ${String(error)}`;
  const remedy = known?.remedy ?? "Run again with --debug for a stack trace, and report it as a bug.";
  writeErr(`${painterFor(STDERR)("red", "natkit:")} ${printable(message)}\n${printable(remedy)}\n`);
  for (let link = error; (withStack || stackTracesWanted) && link instanceof Error; link = link.cause) {
    writeErr(`${(link.stack ?? link.message).split("\n").map(printable).join("\n")}\n`);
  }
  return known?.code === "invalid-input" ? 2 : 1;
}
