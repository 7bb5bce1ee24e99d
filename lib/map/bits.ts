// Bit fields of an IPv6 address held as four words. Bit 0 is the most significant; nothing is allocated.
import { wordMask } from "../ip/prefix.ts";

/** Reads up to 32 bits as an unsigned number. */
export function readBits(words: Int32Array, start: number, length: number): number {
  if (length === 0) return 0;
  const index = start >>> 5;
  const shift = start & 31;
  const spill = shift + length > 32 ? words[index + 1] >>> (32 - shift) : 0;
  return ((words[index] << shift) | spill) >>> (32 - length);
}

/** Replaces up to 32 bits with the low bits of `value`. */
export function writeBits(words: Int32Array, start: number, length: number, value: number): void {
  if (length === 0) return;
  const index = start >>> 5;
  const shift = start & 31;
  const mask = wordMask(length);
  const aligned = value << (32 - length);
  words[index] = (words[index] & ~(mask >>> shift)) | (aligned >>> shift);
  if (shift + length <= 32) return;
  words[index + 1] = (words[index + 1] & ~(mask << (32 - shift))) | (aligned << (32 - shift));
}

/** Overwrites the first `length` bits of `into` with those of `from`. */
export function copyPrefix(from: Int32Array, length: number, into: Int32Array): void {
  for (let index = 0; index < 4; index++) {
    const mask = wordMask(length - index * 32);
    into[index] = (into[index] & ~mask) | (from[index] & mask);
  }
}

export function formatBinary(value: number, length: number): string {
  return length === 0 ? "" : value.toString(2).padStart(length, "0");
}
