// Reads the headers of an ordinary packet into the frame, and passes any other to userspace.
import { IPV4_HEADER, IPV6_HEADER } from "../../../ip/header.ts";
import { checksumOffsetOf, TCP_HEADER, UDP, UDP_HEADER } from "../../../ip/protocol.ts";
import { type Code, jump, jumpIf32, label, piece, set, set32 } from "../../../os/bpf/instructions.ts";
import { requireForwardable } from "./addresses.ts";
import { sumAddresses, sumIpv4Header } from "./checksum.ts";
import {
  ADDRESS_SUM,
  ARRIVED,
  CURSOR,
  DESTINATION,
  type Field,
  FLAGS,
  HOP_LIMIT,
  IDENTIFICATION,
  PASS,
  PAYLOAD_LENGTH,
  PROTOCOL,
  read,
  SEGMENTS,
  SOURCE,
  TRAFFIC_CLASS,
  TRANSPORT,
  WIRE_BYTES,
  WIRE_PAYLOAD_LENGTH,
  WORDS,
  write,
} from "./frame.ts";
import { byProtocol, fetchHeader, onPacket, readPacket, readWire, ROOM, SKB } from "./packet.ts";

export const DONT_FRAGMENT = 0x4000;
export const IPV4_WITHOUT_OPTIONS = 0x45;
const FIN_SYN_RST = 0x07;

const copyWire = (
  size: 1 | 2 | 4,
  from: Field,
  to: Field,
): Code => [readWire(size, "r1", from), write(to, "r1")];

/** The payload's length by its header, in r2, must be exactly what is left of the packet. */
const requireWholePayload: Code = [
  readPacket("r1", SKB.length),
  read("r3", CURSOR),
  set32("r1", "-=", "r3"),
  jumpIf32("r1", "!=", "r2", PASS),
  write(PAYLOAD_LENGTH, "r2"),
];

/** RFC 791 section 3.1 and RFC 1812 section 5.2.2: no options, no fragment, and a right checksum. */
export function readIpv4(header: Field): Code {
  return piece(
    "read the IPv4 header",
    fetchHeader(header, IPV4_HEADER),
    readWire(1, "r1", header),
    jumpIf32("r1", "!=", IPV4_WITHOUT_OPTIONS, PASS),
    readWire(2, "r2", header + 2),
    set32("r2", "-=", IPV4_HEADER),
    requireWholePayload,
    copyWire(2, header + 6, FLAGS),
    jumpIf32("r1", "&", ~DONT_FRAGMENT, PASS),
    sumIpv4Header("r2", header),
    jumpIf32("r2", "!=", 0xffff, PASS),
    copyWire(1, header + 1, TRAFFIC_CLASS),
    copyWire(2, header + 4, IDENTIFICATION),
    copyWire(1, header + 8, HOP_LIMIT),
    copyWire(1, header + 9, PROTOCOL),
    copyWire(4, header + 12, SOURCE.ipv4),
    copyWire(4, header + 16, DESTINATION.ipv4),
    requireForwardable(4, SOURCE, DESTINATION),
  );
}

/** RFC 8200 section 3. */
export function readIpv6(): Code {
  return piece(
    "read the IPv6 header",
    fetchHeader(ARRIVED, IPV6_HEADER),
    readWire(2, "r1", ARRIVED),
    set32("r1", ">>=", 4),
    set32("r1", "-=", 0x600),
    jumpIf32("r1", ">", 0xff, PASS),
    write(TRAFFIC_CLASS, "r1"),
    readWire(2, "r2", ARRIVED + 4),
    requireWholePayload,
    copyWire(1, ARRIVED + 6, PROTOCOL),
    copyWire(1, ARRIVED + 7, HOP_LIMIT),
    WORDS.map((word) => [
      copyWire(4, ARRIVED + 8 + word, SOURCE.ipv6 + word),
      copyWire(4, ARRIVED + 24 + word, DESTINATION.ipv6 + word),
    ]),
    requireForwardable(6, SOURCE, DESTINATION),
  );
}

/** TCP in mid-connection, or UDP with a checksum, that has a hop left. `family` is that of the header before it. */
export function readTransport(family: 4 | 6, linkHeader: number): Code {
  return piece(
    "read the transport header",
    read("r1", HOP_LIMIT),
    jumpIf32("r1", "<=", 1, PASS),
    byProtocol(readTcp(), readUdp()),
    copyWire(2, TRANSPORT, SOURCE.port),
    copyWire(2, TRANSPORT + 2, DESTINATION.port),
    sumAddresses("r2", family),
    write(ADDRESS_SUM, "r2"),
    measureSegments(linkHeader),
  );
}

/** This and `readUdp` leave the header's length in r7. */
function readTcp(): Code {
  return [
    fetchHeader(TRANSPORT, TCP_HEADER),
    readWire(2, "r7", TRANSPORT + 12),
    jumpIf32("r7", "&", FIN_SYN_RST, PASS),
    set32("r7", ">>=", 12),
    set32("r7", "<<=", 2),
    jumpIf32("r7", "<", TCP_HEADER, PASS),
  ];
}

function readUdp(): Code {
  const isPlain = label("not a tunnel's merged packet");
  return [
    read("r1", PROTOCOL),
    jumpIf32("r1", "!=", UDP, PASS),
    fetchHeader(TRANSPORT, UDP_HEADER),
    readWire(2, "r1", TRANSPORT + checksumOffsetOf(UDP)),
    jumpIf32("r1", "==", 0, PASS),
    readPacket("r1", SKB.segmentSize),
    jumpIf32("r1", "==", 0, isPlain),
    // Only if the segments are TCP's, inside this datagram, does the kernel agree to resize them, here by nothing.
    set("r2", "=", 0),
    set("r3", "=", ROOM.beforeIpHeader),
    set("r4", "=", ROOM.keepChecksumState),
    onPacket("skb_adjust_room", isPlain),
    jump(PASS),
    isPlain,
    set32("r7", "=", UDP_HEADER),
  ];
}

/** Works out what an offloaded packet becomes on the wire, from the length of its transport header in r7. */
function measureSegments(linkHeader: number): Code {
  const measured = label("measured");
  return [
    read("r2", PAYLOAD_LENGTH),
    jumpIf32("r2", "<", "r7", PASS),
    write(WIRE_PAYLOAD_LENGTH, "r2"),
    write(SEGMENTS, 1),
    readPacket("r4", SKB.length),
    set32("r4", "-=", linkHeader),
    write(WIRE_BYTES, "r4"),
    readPacket("r3", SKB.segmentSize),
    jumpIf32("r3", "==", 0, measured),
    set32("r2", "-=", "r7"),
    jumpIf32("r2", "<=", "r3", measured),

    set32("r7", "+=", "r3"),
    write(WIRE_PAYLOAD_LENGTH, "r7"),
    set32("r1", "=", "r4"),
    set32("r1", "-=", "r2"),
    set32("r2", "-=", 1),
    set32("r2", "/=", "r3"),
    // Each segment after the first repeats the headers.
    set32("r1", "*=", "r2"),
    set32("r4", "+=", "r1"),
    write(WIRE_BYTES, "r4"),
    set32("r2", "+=", 1),
    write(SEGMENTS, "r2"),
    measured,
  ];
}

/** Under `headers` bytes, the packet's length must fit 16 bits and each segment the MTU, which may depend on DF. */
export function requireFit(headers: number, mtu: number, mtuWithoutDf = mtu): Code {
  const fits = label("fits");
  return piece(
    "check the size",
    read("r1", PAYLOAD_LENGTH),
    jumpIf32("r1", ">", 0xffff - headers, PASS),
    read("r1", WIRE_PAYLOAD_LENGTH),
    jumpIf32("r1", ">", mtu - headers, PASS),
    mtuWithoutDf >= mtu ? [] : [
      jumpIf32("r1", "<=", mtuWithoutDf - headers, fits),
      read("r1", FLAGS),
      jumpIf32("r1", "==", 0, PASS),
      fits,
    ],
  );
}
