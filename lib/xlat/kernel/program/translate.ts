// RFC 7915, for the packets that need nothing but a new header.
import { IPV4_HEADER, IPV6_HEADER, IPV6_MINIMUM_MTU } from "../../../ip/header.ts";
import { ipv4Prefix, ipv6Prefix } from "../../../ip/prefix.ts";
import { type Code, jumpIf32, label, piece, set } from "../../../os/bpf/instructions.ts";
import type { TranslatorConfig } from "../../config.ts";
import { passIfIn, requireForwardable } from "./addresses.ts";
import { rewriteTransport } from "./checksum.ts";
import {
  ARRIVED,
  DESTINATION,
  FLAGS,
  IDENTIFICATION,
  LEAVING,
  type Mapping,
  read,
  SOURCE,
  WIRE_PAYLOAD_LENGTH,
  write,
} from "./frame.ts";
import { countHop, overrideTos, writeIpv4Header, writeIpv6Header } from "./headers.ts";
import { takeIdentifications } from "./identification.ts";
import { ETHERTYPE, onPacket, putBytes } from "./packet.ts";
import { DONT_FRAGMENT, readIpv4, readIpv6, readTransport, requireFit } from "./parse.ts";
import type { Tables } from "./tables.ts";

/** What each direction of a program is made from. */
export interface Plan {
  readonly config: TranslatorConfig;
  readonly mapping: Mapping;
  readonly tables: Tables;
  readonly linkHeader: number;
}

/** Section 4. */
export function translateToIpv6({ config, mapping, linkHeader }: Plan): Code {
  return [
    readIpv4(ARRIVED),
    mapping.sharesOwnAddresses ? [] : passIfIn(DESTINATION, ipv4Prefix(config.ipv4Address, 32)),
    readTransport(4, linkHeader),
    requireFit(IPV6_HEADER, config.ipv6Mtu, config.lowestIpv6Mtu),
    mapping.toIpv6,
    countHop,
    overrideTos(config.tos),
    writeIpv6Header(),
    replaceHeader(6, IPV6_HEADER, linkHeader),
  ];
}

/** Section 5. */
export function translateToIpv4({ config, mapping, tables, linkHeader }: Plan): Code {
  return [
    readIpv6(),
    mapping.sharesOwnAddresses ? [] : passIfIn(DESTINATION, ipv6Prefix(config.ipv6Address, 128)),
    readTransport(6, linkHeader),
    requireFit(IPV4_HEADER, config.ipv4Mtu),
    mapping.toIpv4,
    requireForwardable(4, SOURCE, DESTINATION),
    countHop,
    overrideTos(config.tos),
    takeIdentifications(tables),
    write(IDENTIFICATION, "r0"),
    chooseDontFragment(),
    writeIpv4Header(LEAVING),
    replaceHeader(4, IPV4_HEADER, linkHeader),
  ];
}

/** Section 5.1: the sender of 1280 bytes or fewer cannot be asked for less. */
function chooseDontFragment(): Code {
  const chosen = label("DF chosen");
  return [
    write(FLAGS, 0),
    read("r1", WIRE_PAYLOAD_LENGTH),
    jumpIf32("r1", "<=", IPV6_MINIMUM_MTU - IPV6_HEADER, chosen),
    write(FLAGS, DONT_FRAGMENT),
    chosen,
  ];
}

/** An offloaded packet keeps its segment size. */
function replaceHeader(family: 4 | 6, length: number, linkHeader: number): Code {
  return piece(
    "replace the header",
    set("r2", "=", ETHERTYPE[family]),
    set("r3", "=", 0),
    onPacket("skb_change_proto"),
    putBytes(linkHeader, LEAVING, length),
    rewriteTransport(family, linkHeader + length),
  );
}
