import type { Header } from "./header.ts";
import type { Packet } from "./packet.ts";
import { TCP, TCP_HEADER } from "./protocol.ts";
import { replaceWord } from "./rewrite.ts";

const SYN = 0x02;
const [END_OF_OPTIONS, NO_OPERATION, MAXIMUM_SEGMENT_SIZE] = [0, 1, 2];

/** Lowers the MSS option of a TCP SYN to `largest` (RFC 9293 section 3.2), and returns whether it did. */
export function clampMss(packet: Packet, header: Header, largest: number): boolean {
  const { view, bytes } = packet;
  const start = header.payloadStart;
  if (header.protocol !== TCP || header.fragmentOffset !== 0 || start + TCP_HEADER > header.end) return false;
  const end = start + (bytes[start + 12] >> 4) * 4;
  if (!(bytes[start + 13] & SYN) || end > header.end) return false;

  let at = start + TCP_HEADER;
  while (at + 4 <= end && bytes[at] !== END_OF_OPTIONS && bytes[at] !== MAXIMUM_SEGMENT_SIZE) {
    at += bytes[at] === NO_OPERATION ? 1 : Math.max(2, bytes[at + 1]);
  }
  const isMss = at + 4 <= end && bytes[at] === MAXIMUM_SEGMENT_SIZE && bytes[at + 1] === 4;
  if (!isMss || view.getUint16(at + 2) <= largest) return false;
  if ((at - start) % 2 === 0) {
    replaceWord(packet, header, at + 2, largest);
  } else {
    // The value straddles two of the words that the checksum adds up.
    replaceWord(packet, header, at + 1, bytes[at + 1] << 8 | largest >> 8);
    replaceWord(packet, header, at + 3, (largest & 0xff) << 8 | bytes[at + 4]);
  }
  return true;
}
