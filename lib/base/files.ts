import { readFileSync, writeSync } from "node:fs";
import { type ErrorCode, messageOf, NatkitError, systemCode } from "./errors.ts";
import { decodeText, quote } from "./text.ts";

const FILE_FAULTS: Readonly<Record<string, readonly [reason: string, remedy: string]>> = {
  ENOENT: ["no such file or directory", "Check the path."],
  ENOTDIR: ["part of the path is not a directory", "Check the path."],
  EISDIR: ["it is a directory", "Name a file."],
  EACCES: ["permission denied", "Check its owner and mode, or run as a user who has access."],
  EPERM: ["permission denied", "Check its owner and mode, or run as a user who has access."],
  EROFS: ["the file system is read-only", "Choose a path on a writable file system."],
  ENOSPC: ["the disk is full", "Free some space, or choose another disk."],
};

/** Turns a `node:fs` failure into one that says `cannot <action> "<path>": <reason>`. */
export function fileError(code: ErrorCode, action: string, path: string, cause: unknown): NatkitError {
  const [reason, remedy] = FILE_FAULTS[systemCode(cause) ?? ""] ?? [messageOf(cause), "Check the path."];
  return new NatkitError(code, `cannot ${action} ${quote(path)}: ${reason}`, remedy, { cause });
}

/** Reads a file that a user named as configuration. Lines end in `\n` whatever the file used. */
export function readTextFile(path: string): string {
  try {
    return decodeText(readFileSync(path));
  } catch (cause) {
    throw fileError("invalid-input", "read", path, cause);
  }
}

/** Repeats a read or write on an inherited descriptor, which its other users may have left non-blocking. */
export function whenReady(transfer: () => number): number {
  for (;;) {
    try {
      return transfer();
    } catch (error) {
      if (systemCode(error) !== "EAGAIN" && systemCode(error) !== "EINTR") throw error;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
    }
  }
}

/** Writes every byte before returning, so that a slow reader slows us instead of filling memory. */
export function writeAll(descriptor: number, bytes: Uint8Array): void {
  let written = 0;
  while (written < bytes.length) {
    written += whenReady(() => writeSync(descriptor, bytes, written, bytes.length - written));
  }
}
