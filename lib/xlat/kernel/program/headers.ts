// Writes the headers that a packet leaves with into the frame.
import { IPV4_HEADER } from "../../../ip/header.ts";
import { type Code, piece, set32, store } from "../../../os/bpf/instructions.ts";
import { sumIpv4Header } from "./checksum.ts";
import {
  DESTINATION,
  type Field,
  FLAGS,
  HOP_LIMIT,
  IDENTIFICATION,
  LEAVING,
  PAYLOAD_LENGTH,
  PROTOCOL,
  read,
  SOURCE,
  TRAFFIC_CLASS,
  WORDS,
  write,
} from "./frame.ts";
import { writeWire } from "./packet.ts";
import { IPV4_WITHOUT_OPTIONS } from "./parse.ts";

const copyField = (size: 1 | 2 | 4, from: Field, to: Field, plus = 0): Code => [
  read("r1", from),
  plus === 0 ? [] : set32("r1", "+=", plus),
  writeWire(size, to, "r1"),
];

export const countHop: Code = [read("r1", HOP_LIMIT), set32("r1", "-=", 1), write(HOP_LIMIT, "r1")];

/** RFC 7915 sections 4.1 and 5.1. */
export const overrideTos = (tos: number | undefined): Code =>
  tos === undefined ? [] : write(TRAFFIC_CLASS, tos);

export function writeIpv4Header(header: Field): Code {
  return piece(
    "write the IPv4 header",
    store(1, "r10", header, IPV4_WITHOUT_OPTIONS),
    copyField(1, TRAFFIC_CLASS, header + 1),
    copyField(2, PAYLOAD_LENGTH, header + 2, IPV4_HEADER),
    copyField(2, IDENTIFICATION, header + 4),
    copyField(2, FLAGS, header + 6),
    copyField(1, HOP_LIMIT, header + 8),
    copyField(1, PROTOCOL, header + 9),
    store(2, "r10", header + 10, 0),
    copyField(4, SOURCE.ipv4, header + 12),
    copyField(4, DESTINATION.ipv4, header + 16),
    sumIpv4Header("r2", header),
    set32("r2", "^=", 0xffff),
    store(2, "r10", header + 10, "r2"),
  );
}

/** A tunnel's outer header, which has `length` bytes between itself and the transport header. */
interface Outer {
  readonly protocol: number;
  readonly hopLimit: number;
  readonly length: number;
}

export function writeIpv6Header(outer?: Outer): Code {
  return piece(
    "write the IPv6 header",
    read("r1", TRAFFIC_CLASS),
    set32("r1", "|=", 0x600),
    set32("r1", "<<=", 20),
    writeWire(4, LEAVING, "r1"),
    copyField(2, PAYLOAD_LENGTH, LEAVING + 4, outer?.length),
    outer
      ? [store(1, "r10", LEAVING + 6, outer.protocol), store(1, "r10", LEAVING + 7, outer.hopLimit)]
      : [copyField(1, PROTOCOL, LEAVING + 6), copyField(1, HOP_LIMIT, LEAVING + 7)],
    WORDS.map((word) => [
      copyField(4, SOURCE.ipv6 + word, LEAVING + 8 + word),
      copyField(4, DESTINATION.ipv6 + word, LEAVING + 24 + word),
    ]),
  );
}
