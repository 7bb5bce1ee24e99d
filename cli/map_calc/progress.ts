import { fstatSync } from "node:fs";
import { isTerminal, STDERR, STDOUT, writeErr } from "../framework/output.ts";

const FIRST_SHOWN_MS = 500;
const REDRAWN_MS = 200;

/** One line on a terminal that says how far a stream has got. Answers scrolling past say that already. */
export class Progress {
  readonly #isWanted: boolean;
  readonly #totalBytes: number;
  readonly #start = performance.now();
  #due = this.#start + FIRST_SHOWN_MS;
  #isShown = false;

  constructor(input: number) {
    this.#isWanted = isTerminal(STDERR) && !isTerminal(STDOUT) && !isTerminal(input);
    const status = this.#isWanted ? fstatSync(input) : undefined;
    this.#totalBytes = status?.isFile() ? status.size : 0;
  }

  update(queries: number, failures: number, bytesRead: number): void {
    const now = performance.now();
    if (!this.#isWanted || now < this.#due) return;
    this.#due = now + REDRAWN_MS;
    this.#isShown = true;
    const share = this.#totalBytes > 0 ? `${Math.floor(100 * bytesRead / this.#totalBytes)}%: ` : "";
    const rate = Math.round(1000 * queries / (now - this.#start));
    writeErr(`\r${share}${queries} queries, ${failures} without an answer, ${rate} a second\x1b[K`);
  }

  clear(): void {
    if (this.#isShown) writeErr("\r\x1b[K");
    this.#isShown = false;
  }
}
