// MS-TURN on TCP: the pseudo-TLS opening of section 2.1.1, and the frames of section 2.1.2.
import { randomFillSync } from "node:crypto";
import { NEED_MORE, NOT_A_FRAME } from "../../stun/wire/framing.ts";
import { readUint16, writeUint16, writeUint32 } from "../../stun/wire/header.ts";
import { LONGEST_MS_DATA } from "./message.ts";

export const FrameType = { control: 2, data: 3 } as const;
export const FRAME_HEADER = 4;

export function msFrameLength(bytes: Uint8Array): number {
  if ((bytes[0] !== FrameType.control && bytes[0] !== FrameType.data) || bytes[1] > 0) return NOT_A_FRAME;
  return bytes.length < FRAME_HEADER ? NEED_MORE : FRAME_HEADER + readUint16(bytes, 2);
}

export function encodeFrame(type: number, content: Uint8Array): Uint8Array {
  const frame = new Uint8Array(FRAME_HEADER + content.length);
  frame[0] = type;
  writeUint16(frame, 2, content.length);
  frame.set(content, FRAME_HEADER);
  return frame;
}

/** The length and the shortest RTCP packet. */
const SHORTEST_PACKET = 2 + 8;

/**
 * Cuts what a TCP peer has sent into the pieces to relay. Any cut would do for a stream, but libnice takes each
 * piece for one packet of RFC 4571, so a chunk that is a run of those is cut between them.
 */
export function piecesOf(chunk: Uint8Array): Uint8Array[] {
  const packets: Uint8Array[] = [];
  for (let at = 0, length; at < chunk.length; at += length) {
    length = 2 + readUint16(chunk, at);
    if (length < SHORTEST_PACKET || length > Math.min(LONGEST_MS_DATA, chunk.length - at)) {
      return Array.from(
        { length: Math.ceil(chunk.length / LONGEST_MS_DATA) },
        (_, index) => chunk.subarray(index * LONGEST_MS_DATA, (index + 1) * LONGEST_MS_DATA),
      );
    }
    packets.push(chunk.subarray(at, at + length));
  }
  return packets;
}

/** The bytes of a TLS record. Those that the sender chooses are undefined. */
export type Hello = readonly (number | undefined)[];

const fixed = (hex: string): number[] => [...Uint8Array.fromHex(hex.replaceAll(" ", ""))];
const chosen = (count: number): undefined[] => Array.from({ length: count }, () => undefined);
const TIME_STAMP_AT = 11;

/** It offers one anonymous cipher suite and no extension, as no real TLS client does. */
export const CLIENT_HELLO: Hello = [
  ...fixed("16 0301 002d 01 000029 0301"),
  ...chosen(32),
  ...fixed("00 0002 0018 01 00"),
];

/** With ServerHelloDone. The suite is the one offered: the document's 0x0016 is a slip that clients refuse. */
export const SERVER_HELLO: Hello = [
  ...fixed("16 0301 004e 02 000046 0301"),
  ...chosen(32),
  ...fixed("20"),
  ...chosen(32),
  ...fixed("0018 00 0e 000000"),
];

/** Whether the bytes and the hello agree as far as both go. */
export function beginsLike(hello: Hello, bytes: Uint8Array): boolean {
  return hello.every((byte, at) => byte === undefined || at >= bytes.length || byte === bytes[at]);
}

/** `wallClock` is in milliseconds since 1970. */
export function encodeHello(hello: Hello, wallClock: number): Uint8Array {
  const bytes = randomFillSync(new Uint8Array(hello.length)).map((random, at) => hello[at] ?? random);
  writeUint32(bytes, TIME_STAMP_AT, Math.floor(wallClock / 1000));
  return bytes;
}
