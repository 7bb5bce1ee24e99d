import { EventEmitter } from "node:events";
import process from "node:process";
import { STDOUT } from "../framework/output.ts";
import { writeAll } from "../../lib/base/files.ts";

/** The alternate screen, with no cursor, and no wrapping should a terminal find a line wider than we do. */
const ENTER = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE = "\x1b[0m\x1b[?7h\x1b[?25h\x1b[?1049l";

const encoder = new TextEncoder();

/**
 * The stream that Ink writes whole frames to. It sends the terminal only the lines that changed; Ink itself
 * would clear the screen and its scrollback for each frame that fills it.
 */
export class Screen extends EventEmitter {
  columns = 0;
  rows = 0;
  #frame: readonly string[] = [];
  #isEntered = false;
  readonly #onLoss: () => void;

  /** `onLoss` is called if the terminal goes away. */
  constructor(onLoss: () => void) {
    super();
    this.#onLoss = onLoss;
  }

  /** Takes the terminal over at its present size, and draws everything again. */
  enter(): void {
    if (!this.#isEntered) this.#send(ENTER);
    this.#isEntered = true;
    [this.columns, this.rows] = [process.stdout.columns || 80, process.stdout.rows || 24];
    const frame = this.#frame;
    this.#frame = [];
    this.#send("\x1b[2J");
    this.write(frame.slice(0, this.rows).join("\n"));
  }

  leave(): void {
    if (this.#isEntered) this.#send(LEAVE);
    this.#isEntered = false;
  }

  write(frame: string): void {
    const lines = frame.split("\n");
    const changes = lines.map((line, row) =>
      line === this.#frame[row] ? "" : `\x1b[${row + 1}H\x1b[2K${line}`
    ).join("");
    this.#frame = lines;
    // As a synchronized update, for the terminals that know those.
    if (this.#isEntered && changes !== "") this.#send(`\x1b[?2026h${changes}\x1b[?2026l`);
  }

  #send(text: string): void {
    try {
      writeAll(STDOUT, encoder.encode(text));
    } catch {
      this.#onLoss();
    }
  }
}
