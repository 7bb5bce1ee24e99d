import { closeSync, fstatSync, openSync, readSync, writeSync } from "node:fs";
import { type ErrorCode, invalidInput, messageOf, NatkitError, systemCode } from "./errors.ts";
import { decodeText, quote } from "./text.ts";

type Faults = Readonly<Record<string, readonly [reason: string, remedy: string]>>;

/** What can befall any operation, whatever it was asked to do. */
const SHORTAGES: Faults = {
  EROFS: ["the file system is read-only", "Make it writable, or choose another."],
  ENOSPC: ["the disk is full", "Free some space, or choose another disk."],
  EDQUOT: ["the disk quota is used up", "Free some space, or choose another disk."],
  EMFILE: ["too many files and sockets are open", 'Raise the limit: "ulimit -n", or LimitNOFILE in a unit.'],
  ENFILE: ["the system has too many files open", "Raise the sysctl fs.file-max."],
};

const FILE_FAULTS: Faults = {
  ENOENT: ["no such file or directory", "Check the path."],
  ENOTDIR: ["part of the path is not a directory", "Check the path."],
  EISDIR: ["it is a directory", "Name a file."],
  EACCES: ["permission denied", "Check its owner and mode, or run as a user who has access."],
  EPERM: ["permission denied", "Check its owner and mode, or run as a user who has access."],
  ...SHORTAGES,
};

/** Turns a `node:fs` failure into one that says `cannot <action> "<path>": <reason>`. */
export function fileError(code: ErrorCode, action: string, path: string, cause: unknown): NatkitError {
  const [reason, remedy] = FILE_FAULTS[systemCode(cause) ?? ""] ?? [messageOf(cause), "Check the path."];
  return new NatkitError(code, `cannot ${action} ${quote(path)}: ${reason}`, remedy, { cause });
}

/** Explains a failure that nothing nearer to it did, if it was for want of disk or descriptors. */
export function shortageError(cause: unknown): NatkitError | undefined {
  const fault = SHORTAGES[systemCode(cause) ?? ""];
  return fault && new NatkitError("failed", `${fault[0]} (${messageOf(cause)})`, fault[1], { cause });
}

/** Reads a file that a user named as configuration. Lines end in `\n` whatever the file used. */
export function readTextFile(path: string, mostMebibytes = 256): string {
  let bytes: Uint8Array | undefined;
  try {
    bytes = readUpTo(path, mostMebibytes * 2 ** 20);
  } catch (cause) {
    throw fileError(shortageError(cause) ? "failed" : "invalid-input", "read", path, cause);
  }
  if (bytes) return decodeText(bytes);
  throw invalidInput(
    `${quote(path)} is over the limit of ${mostMebibytes} MiB`,
    "Check that it is the right file.",
  );
}

/** Undefined if there is more. A pipe or device tells no size, and may never end. */
function readUpTo(path: string, mostBytes: number): Uint8Array | undefined {
  const descriptor = openSync(path, "r");
  try {
    const { size } = fstatSync(descriptor);
    if (size > mostBytes) return undefined;
    let bytes = new Uint8Array(size + 4096);
    for (let length = 0; length <= mostBytes;) {
      if (length === bytes.length) {
        const full = bytes;
        (bytes = new Uint8Array(Math.min(length * 4, mostBytes + 1))).set(full);
      }
      const count = whenReady(() => readSync(descriptor, bytes, length, bytes.length - length, null));
      if (count === 0) return bytes.subarray(0, length);
      length += count;
    }
  } finally {
    closeSync(descriptor);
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
