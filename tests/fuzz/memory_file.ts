import { closeSync, existsSync, ftruncateSync, mkdtempSync, openSync, rmSync, writeSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

/** For a parser that takes a path: a file that is rewritten quickly, and off the disk where that can be. */
export function memoryFile() {
  const folder = mkdtempSync(join(existsSync("/dev/shm") ? "/dev/shm" : tmpdir(), "natkit-fuzz-"));
  const path = join(folder, "input");
  const descriptor = openSync(path, "w");
  return {
    holding(bytes) {
      ftruncateSync(descriptor, writeSync(descriptor, bytes, 0, bytes.length, 0));
      return path;
    },
    close() {
      closeSync(descriptor);
      rmSync(folder, { recursive: true });
    },
  };
}
