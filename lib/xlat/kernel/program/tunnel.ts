// IPv4 in IPv6 (RFC 2473). An offloaded packet stays whole, and the kernel segments it on its way out.
import { CONGESTED, ECN_BITS, IPV4_HEADER, IPV6_HEADER } from "../../../ip/header.ts";
import { DESTINATION_OPTIONS, IPV4_IN_IP } from "../../../ip/protocol.ts";
import { type Code, jumpIf32, label, piece, set, set32 } from "../../../os/bpf/instructions.ts";
import { LIMIT_HEADER, LIMIT_OPTION, PADDING, TUNNEL_HOP_LIMIT, tunnelOverhead } from "../../core/tunnel.ts";
import { jumpUnlessAt, writeIpv6 } from "./addresses.ts";
import { rewriteTransport } from "./checksum.ts";
import {
  ARRIVED,
  DESTINATION,
  LEAVING,
  type Mapping,
  OUTER_LENGTH,
  PASS,
  PROTOCOL,
  read,
  SOURCE,
  TRAFFIC_CLASS,
  write,
} from "./frame.ts";
import { countHop, overrideTos, writeIpv4Header, writeIpv6Header } from "./headers.ts";
import { fetchHeader, onPacket, putBytes, readWire, ROOM, writeWire } from "./packet.ts";
import { readIpv4, readIpv6, readTransport, requireFit } from "./parse.ts";
import type { Plan } from "./translate.ts";

type Tunnel = NonNullable<Mapping["tunnel"]>;

export function encapsulate({ config, mapping, linkHeader }: Plan, tunnel: Tunnel): Code {
  const limit = tunnel.encapsulationLimit;
  const overhead = tunnelOverhead(limit);
  const headers = overhead + IPV4_HEADER;
  return [
    readIpv4(ARRIVED),
    readTransport(4, linkHeader),
    requireFit(headers, config.ipv6Mtu, config.lowestIpv6Mtu),
    mapping.toIpv6,
    countHop,
    writeIpv4Header(LEAVING + overhead),
    overrideTos(config.tos),
    writeIpv6(SOURCE.ipv6, tunnel.address),
    writeIpv6Header({
      protocol: limit === undefined ? IPV4_IN_IP : DESTINATION_OPTIONS,
      hopLimit: TUNNEL_HOP_LIMIT,
      length: headers - IPV6_HEADER,
    }),
    limit === undefined ? [] : writeLimit(limit),
    set("r2", "=", overhead),
    resize(ROOM.wrapInIpv6),
    putBytes(linkHeader, LEAVING, headers),
    tunnel.translatesPorts ? rewriteTransport(4, linkHeader + headers) : [],
  ];
}

export function decapsulate({ config, mapping, linkHeader }: Plan, tunnel: Tunnel): Code {
  return [
    readIpv6(),
    jumpUnlessAt(DESTINATION, tunnel.address, PASS),
    skipLimit(),
    readIpv4(ARRIVED + IPV6_HEADER + LIMIT_HEADER),
    readTransport(4, linkHeader),
    requireFit(IPV4_HEADER, config.ipv4Mtu),
    carryCongestion(),
    mapping.toIpv4,
    countHop,
    overrideTos(config.tos),
    writeIpv4Header(LEAVING),
    set("r2", "=", 0),
    read("r1", OUTER_LENGTH),
    set("r2", "-=", "r1"),
    resize(ROOM.unwrapIpv4),
    putBytes(linkHeader, LEAVING, IPV4_HEADER),
    tunnel.translatesPorts ? rewriteTransport(4, linkHeader + IPV4_HEADER) : [],
  ];
}

/** By the number of bytes in r2. */
const resize = (flag: number): Code =>
  piece(
    "add or remove the outer header",
    set("r3", "=", ROOM.beforeIpHeader),
    set("r4", "=", flag | ROOM.keepSegmentSize),
    onPacket("skb_adjust_room"),
  );

/** Section 5.1. */
const writeLimit = (limit: number): Code =>
  [IPV4_IN_IP << 24 | LIMIT_OPTION, limit << 24 | PADDING].map((word, at) => [
    set32("r1", "=", word),
    writeWire(4, LEAVING + IPV6_HEADER + 4 * at, "r1"),
  ]);

/** IPv4 must come next, or after one Destination Options header that holds only a limit. */
function skipLimit(): Code {
  const atIpv4 = label("at the inner header");
  return [
    write(OUTER_LENGTH, IPV6_HEADER),
    read("r1", PROTOCOL),
    jumpIf32("r1", "==", IPV4_IN_IP, atIpv4),
    jumpIf32("r1", "!=", DESTINATION_OPTIONS, PASS),
    fetchHeader(ARRIVED + IPV6_HEADER, LIMIT_HEADER),
    readWire(4, "r1", ARRIVED + IPV6_HEADER),
    jumpIf32("r1", "!=", IPV4_IN_IP << 24 | LIMIT_OPTION, PASS),
    readWire(4, "r1", ARRIVED + IPV6_HEADER + 4),
    set32("r1", "&=", 0xffffff),
    jumpIf32("r1", "!=", PADDING, PASS),
    write(OUTER_LENGTH, IPV6_HEADER + LIMIT_HEADER),
    atIpv4,
  ];
}

/** RFC 6040 section 4.2. */
function carryCongestion(): Code {
  const done = label("ECN settled");
  return [
    readWire(1, "r1", ARRIVED + 1),
    set32("r1", ">>=", 4),
    set32("r1", "&=", ECN_BITS),
    jumpIf32("r1", "!=", CONGESTED, done),
    read("r1", TRAFFIC_CLASS),
    set32("r2", "=", "r1"),
    set32("r2", "&=", ECN_BITS),
    jumpIf32("r2", "==", 0, PASS),
    set32("r1", "|=", CONGESTED),
    write(TRAFFIC_CLASS, "r1"),
    done,
  ];
}
