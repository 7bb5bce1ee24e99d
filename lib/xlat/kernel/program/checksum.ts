// Checksums (RFC 1071, RFC 1624), and the ports that they cover.
import { IPV4_HEADER } from "../../../ip/header.ts";
import { checksumOffsetOf, TCP, UDP } from "../../../ip/protocol.ts";
import {
  type Code,
  jump,
  jumpIf32,
  label,
  piece,
  type Register,
  set,
  set32,
  swapBytes,
} from "../../../os/bpf/instructions.ts";
import {
  ADDRESS_SUM,
  DESTINATION,
  type Field,
  PAYLOAD_LENGTH,
  read,
  SOURCE,
  TRANSPORT,
  WORDS,
} from "./frame.ts";
import { byProtocol, onPacket, putBytes, readPacket, readWire, SKB, SPOILT, writeWire } from "./packet.ts";

/** Folds a sum of a few words to 16 bits. It uses r1. */
const fold = (sum: Register): Code =>
  [0, 1, 2].map(
    () => [set("r1", "=", sum), set("r1", ">>=", 16), set32(sum, "&=", 0xffff), set(sum, "+=", "r1")],
  );

const sumFields = (sum: Register, fields: readonly Field[]): Code => [
  set(sum, "=", 0),
  fields.map((field) => [read("r1", field), set(sum, "+=", "r1")]),
  fold(sum),
];

/** A sum is the same in either byte order, so this one is in the header's. */
export const sumIpv4Header = (sum: Register, header: Field): Code =>
  sumFields(sum, Array.from({ length: IPV4_HEADER / 4 }, (_, word) => header + 4 * word));

export const sumAddresses = (sum: Register, family: 4 | 6): Code =>
  sumFields(
    sum,
    [SOURCE, DESTINATION].flatMap((end) => family === 4 ? [end.ipv4] : WORDS.map((word) => end.ipv6 + word)),
  );

/** For `l4_csum_replace`. */
const [TWO_BYTES, IN_PSEUDO_HEADER, NEVER_ZERO] = [2, 0x10, 0x20];

/** Gives the transport header at `start` the frame's ports, and a checksum for them and the family's addresses. */
export function rewriteTransport(family: 4 | 6, start: number): Code {
  return piece(
    "rewrite the ports and the checksum",
    sumAddresses("r7", family),
    readWire(4, "r8", TRANSPORT),
    fold("r8"),
    sumFields("r9", [SOURCE.port, DESTINATION.port]),
    [SOURCE, DESTINATION].map(({ port }, at) => [read("r1", port), writeWire(2, TRANSPORT + 2 * at, "r1")]),
    byProtocol(updateChecksum(TCP, start), updateChecksum(UDP, start)),
  );
}

/** r7 is the sum of the new addresses, r8 of the old ports, and r9 of the new. */
function updateChecksum(protocol: number, start: number): Code {
  const offset = checksumOffsetOf(protocol);
  const [mayBeOffloaded, isNonZero, done] = [label("may be offloaded"), label("not zero"), label("updated")];
  const replace = (added: Register, flags: number): Code => [
    set("r2", "=", start + offset),
    swapBytes(2, "r3"),
    set("r4", "=", added),
    swapBytes(2, "r4"),
    set("r5", "=", TWO_BYTES | flags | (protocol === UDP ? NEVER_ZERO : 0)),
    onPacket("l4_csum_replace", SPOILT),
  ];
  return [
    // An offloaded checksum holds the pseudo-header's sum. Any other is complete, and the helper would get it
    // wrong where the offloaded one lies deeper, as in VXLAN.
    readPacket("r1", SKB.segmentSize),
    jumpIf32("r1", "!=", 0, mayBeOffloaded),
    sumFields("r2", [ADDRESS_SUM, PAYLOAD_LENGTH]),
    set("r2", "+=", protocol),
    fold("r2"),
    readWire(2, "r3", TRANSPORT + offset),
    jumpIf32("r3", "==", "r2", mayBeOffloaded),

    read("r2", ADDRESS_SUM),
    (["r2", "r3", "r8"] as const).map((removed) => [set32(removed, "^=", 0xffff), set("r7", "+=", removed)]),
    set("r7", "+=", "r9"),
    fold("r7"),
    protocol === UDP ? jumpIf32("r7", "==", 0xffff, isNonZero) : [],
    set32("r7", "^=", 0xffff),
    isNonZero,
    writeWire(2, TRANSPORT + offset, "r7"),
    putBytes(start, TRANSPORT, offset + 2),
    jump(done),

    mayBeOffloaded,
    putBytes(start, TRANSPORT, 4),
    read("r3", ADDRESS_SUM),
    replace("r7", IN_PSEUDO_HEADER),
    set("r3", "=", "r8"),
    replace("r9", 0),
    done,
  ];
}
