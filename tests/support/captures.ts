// Capture files made and read by hand, sharing no code with lib/.
import { Buffer } from "node:buffer";
import { concat } from "./packets.ts";

/** 32-bit words in the byte order `order`, "LE" or "BE". */
export function words(order, ...values) {
  const bytes = Buffer.alloc(values.length * 4);
  values.forEach((value, index) => bytes[`writeUInt32${order}`](value, index * 4));
  return bytes;
}

/** Frame number n is captured at 1000 + n seconds and 5 microseconds. */
export function pcap(frames, { linkType = 101, order = "LE", nanoseconds = false } = {}) {
  const version = order === "LE" ? 0x00040002 : 0x00020004;
  return concat(
    words(order, nanoseconds ? 0xa1b23c4d : 0xa1b2c3d4, version, 0, 0, 65535, linkType),
    ...frames.flatMap((
      frame,
      n,
    ) => [words(order, 1000 + n, nanoseconds ? 5000 : 5, frame.length, frame.length), frame]),
  );
}

/** The packets of a little-endian raw-IP capture, as natkit writes them. */
export function readRawPcap(bytes) {
  const file = Buffer.from(bytes);
  if (file.readUInt32LE(0) !== 0xa1b2c3d4 || file.readUInt32LE(20) !== 101) {
    throw new Error("not a raw-IP pcap");
  }
  const records = [];
  for (let at = 24; at < file.length; at += 16 + file.readUInt32LE(at + 8)) {
    const packet = new Uint8Array(file.subarray(at + 16, at + 16 + file.readUInt32LE(at + 8)));
    records.push({ seconds: file.readUInt32LE(at), microseconds: file.readUInt32LE(at + 4), packet });
  }
  return records;
}
