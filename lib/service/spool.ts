// Output for a service, which must keep serving when whoever reads its log is stuck or gone.
import { writeSync } from "node:fs";
import { systemCode } from "../base/errors.ts";
import { addressOf } from "../os/ffi.ts";
import { libc } from "../os/libc.ts";
import { withoutSignals } from "../os/signals.ts";
import { POLLOUT } from "../os/socket_constants.ts";

const MOST_BYTES = 8 << 20;
/** PIPE_BUF: what a descriptor that polls as writable takes without blocking. */
const PIECE_BYTES = 4096;
const RETRY_MS = 20;

let dropped = 0;

export const droppedLines = (): number => dropped;

/** Writes at once while the reader keeps up, and otherwise holds lines back. Making one throws off Linux. */
export class Spool {
  readonly #descriptor: number;
  readonly #poll = libc().poll;
  readonly #interest: Int32Array;
  /** The lines from `#next` on are still to be written. */
  #lines: Uint8Array[] = [];
  #next = 0;
  #bytes = 0;
  #retry: ReturnType<typeof setTimeout> | undefined;

  constructor(descriptor: number) {
    this.#descriptor = descriptor;
    this.#interest = Int32Array.of(descriptor, POLLOUT);
  }

  write(line: Uint8Array): void {
    if (this.#bytes + line.length > MOST_BYTES) dropped++;
    else {
      this.#lines.push(line);
      this.#bytes += line.length;
    }
    this.flush(0);
  }

  /** Writes until nothing is left, or the reader takes nothing for `patienceMs`. */
  flush(patienceMs: number): void {
    const isWritable = (): boolean =>
      withoutSignals(() => this.#poll(addressOf(this.#interest), 1, patienceMs)) > 0;
    while (this.#next < this.#lines.length && isWritable()) {
      const line = this.#lines[this.#next];
      let taken = line.length;
      try {
        taken = writeSync(this.#descriptor, line, 0, Math.min(line.length, PIECE_BYTES));
      } catch (error) {
        if (systemCode(error) === "EAGAIN" || systemCode(error) === "EINTR") break;
        dropped++;
      }
      this.#bytes -= taken;
      if (taken < line.length) this.#lines[this.#next] = line.subarray(taken);
      else this.#next++;
    }
    if (this.#next * 2 > this.#lines.length) [this.#lines, this.#next] = [this.#lines.slice(this.#next), 0];
    if (this.#lines.length === 0) return;
    this.#retry ??= setTimeout(() => {
      this.#retry = undefined;
      this.flush(0);
    }, RETRY_MS);
  }
}
