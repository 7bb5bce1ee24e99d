import process from "node:process";
import { NatkitError } from "../../lib/base/errors.ts";
import { Spool } from "../../lib/service/spool.ts";
import { diversions, STDERR, STDOUT } from "./output.ts";

const PATIENCE_AT_EXIT_MS = 2000;

/** From now on, a reader of stdout or stderr that is stuck or gone neither holds up nor ends the process. */
export function stopWaitingForReaders(): void {
  if (diversions.size > 0) return;
  try {
    for (const descriptor of [STDOUT, STDERR]) {
      const spool = new Spool(descriptor);
      diversions.set(descriptor, spool);
      process.on("exit", () => spool.flush(PATIENCE_AT_EXIT_MS));
    }
  } catch (error) {
    // Without Linux's C library, writes go on waiting.
    if (!(error instanceof NatkitError)) throw error;
  }
}
