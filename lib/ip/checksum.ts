// The Internet checksum (RFC 1071). A "sum" is a one's complement sum, not yet complemented.

export function fold(sum: number): number {
  const once = (sum & 0xffff) + (sum >>> 16);
  return (once & 0xffff) + (once >>> 16);
}

export function sumWord(word: number): number {
  return (word >>> 16) + (word & 0xffff);
}

/** The folded sum of up to 64 KiB. */
export function sumBytes(view: DataView, start: number, end: number): number {
  let sum = 0;
  let at = start;
  for (; at + 4 <= end; at += 4) sum += sumWord(view.getInt32(at));
  if (at + 2 <= end) sum += view.getUint16(at);
  if ((end - at) & 1) sum += view.getUint8(end - 1) << 8;
  return fold(sum);
}

export function checksumOf(sum: number): number {
  return fold(sum) ^ 0xffff;
}

/** A sum after words that summed to `removed` gave way to words that sum to `added`. */
export function replaceInSum(sum: number, removed: number, added: number): number {
  return fold(sum + (fold(removed) ^ 0xffff) + added);
}

/** The same for a checksum (RFC 1624 equation 3). A wrong checksum stays wrong. */
export function replaceInChecksum(checksum: number, removed: number, added: number): number {
  return replaceInSum(checksum ^ 0xffff, removed, added) ^ 0xffff;
}

/** UDP sends a checksum that comes out 0 as 0xFFFF, because 0 means "none" (RFC 768). */
export function nonZero(checksum: number): number {
  return checksum === 0 ? 0xffff : checksum;
}
