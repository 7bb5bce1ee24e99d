import { readSync } from "node:fs";
import { fileError, whenReady } from "./files.ts";
import { detectEncoding } from "./text.ts";

const CHUNK_BYTES = 1 << 16;

export interface LineBatch {
  /** The lines that this read completed, without their endings. */
  readonly lines: readonly string[];
  /** How many bytes have been read so far. */
  readonly bytesRead: number;
}

/**
 * Streams a descriptor's lines as they arrive, in any encoding and line ending that `decodeText` reads.
 * Memory stays flat: a line over `longestLine` characters may be cut, but stays over it.
 */
export function* readLines(descriptor: number, name: string, longestLine: number): Generator<LineBatch> {
  const buffer = new Uint8Array(CHUNK_BYTES);
  const read = (from: number): number => {
    try {
      return whenReady(() => readSync(descriptor, buffer, from, CHUNK_BYTES - from, null));
    } catch (cause) {
      throw fileError("invalid-input", "read", name, cause);
    }
  };
  let size = read(0);
  // The encoding shows in the first two bytes.
  if (size === 1) size += read(1);
  const decoder = new TextDecoder(detectEncoding(buffer.subarray(0, size)));
  let bytesRead = 0;
  let unfinished = "";
  let afterReturn = false;
  for (; size > 0; size = read(0)) {
    bytesRead += size;
    const text = decoder.decode(buffer.subarray(0, size), { stream: true });
    const fresh = afterReturn && text.startsWith("\n") ? text.slice(1) : text;
    if (text !== "") afterReturn = text.endsWith("\r");
    const lines = fresh.includes("\r") ? fresh.split(/\r\n?|\n/) : fresh.split("\n");
    lines[0] = unfinished + lines[0];
    unfinished = (lines.pop() ?? "").slice(0, longestLine + 1);
    yield { lines, bytesRead };
  }
  unfinished += decoder.decode();
  if (unfinished !== "") yield { lines: [unfinished], bytesRead };
}
