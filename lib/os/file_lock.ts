import { cString } from "./ffi.ts";
import { checked, libc, O_CLOEXEC, O_CREAT } from "./libc.ts";

const LOCK_SH = 1;
const LOCK_EX = 2;
const LOCK_NB = 4;

/** An advisory lock (flock(2)). The kernel releases it when the process ends, however it ends. */
export class FileLock {
  readonly #descriptor: number;

  /** Opens a directory or, creating it if need be, a file. */
  constructor(path: string, kind: "file" | "directory") {
    this.#descriptor = checked(
      libc().open(cString(path), O_CLOEXEC | (kind === "file" ? O_CREAT : 0), 0o600),
    );
  }

  share(): void {
    checked(libc().flock(this.#descriptor, LOCK_SH));
  }

  own(): void {
    checked(libc().flock(this.#descriptor, LOCK_EX));
  }

  /** False if another process holds the lock in any way. */
  tryOwn(): boolean {
    return libc().flock(this.#descriptor, LOCK_EX | LOCK_NB) === 0;
  }

  release(): void {
    libc().close(this.#descriptor);
  }
}
