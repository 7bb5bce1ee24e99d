import { existsSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { messageOf, systemCode } from "../../base/errors.ts";
import { fileError } from "../../base/files.ts";
import { quote } from "../../base/text.ts";
import { log } from "../../service/log.ts";

/** A file that is replaced whole or not at all, and that is never lost for being damaged. */
export class StateFile {
  /** It changes if the process changes its root. */
  path: string;
  /** What to add to its name before it is next replaced or removed. */
  #asideSuffix: string | undefined;

  constructor(path: string) {
    this.path = path;
  }

  /** Keeps the present file under a longer name: now, or else before anything takes its place. */
  setAside(suffix: string): void {
    this.#asideSuffix = suffix;
    try {
      this.#makeWay();
    } catch (error) {
      log.warn`${messageOf(error)}`;
    }
  }

  write(content: string | Uint8Array, mode: number): void {
    this.#makeWay();
    const draft = `${this.path}.new`;
    try {
      rmSync(draft, { force: true });
      try {
        writeFileSync(draft, content, { flag: "wx", mode, flush: true });
        renameSync(draft, this.path);
      } finally {
        // Half a draft would only keep a full disk full.
        rmSync(draft, { force: true });
      }
    } catch (cause) {
      throw fileError("failed", "write", this.path, cause);
    }
  }

  remove(): void {
    if (this.#asideSuffix === undefined) rmSync(this.path, { force: true });
  }

  #makeWay(): void {
    if (this.#asideSuffix === undefined) return;
    let kept = this.path + this.#asideSuffix;
    for (let copy = 2; existsSync(kept); copy++) kept = this.path + this.#asideSuffix + copy;
    try {
      renameSync(this.path, kept);
      log.warn`the file as it was is now ${quote(kept)}`;
    } catch (cause) {
      if (systemCode(cause) !== "ENOENT") throw fileError("failed", "set aside", this.path, cause);
    }
    this.#asideSuffix = undefined;
  }
}
