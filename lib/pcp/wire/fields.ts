import type { Address } from "../../ip/endpoint.ts";

/** A copy, even of a Buffer, whose `slice` shares memory. */
export function copyOf(bytes: Uint8Array, start: number, end: number): Uint8Array {
  return new Uint8Array(bytes.subarray(start, end));
}

export function padded(length: number): number {
  return (length + 3) & ~3;
}

/** Every address takes 128 bits, and an IPv4 one is IPv4-mapped (RFC 6887 section 5). */
export function readAddress(view: DataView, at: number): Address {
  const high = view.getBigUint64(at);
  if (high === 0n && view.getUint32(at + 8) === 0xffff) return view.getUint32(at + 12);
  return high << 64n | view.getBigUint64(at + 8);
}

export function writeAddress(view: DataView, at: number, address: Address): void {
  const wide = typeof address === "number" ? 0xffff00000000n | BigInt(address >>> 0) : address;
  view.setBigUint64(at, wide >> 64n);
  view.setBigUint64(at + 8, wide);
}
