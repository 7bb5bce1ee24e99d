// An explicit mapping where there is one (RFC 7757 section 3.3), else the prefix. A CLAT has one such mapping.
import { IPV4_PAYLOAD, IPV6_PAYLOAD } from "../../../ip/prefix_table.ts";
import { type Code, set, set32 } from "../../../os/bpf/instructions.ts";
import type { SiitRules } from "../../siit_mapper.ts";
import { addBits, extractBits, insertBits } from "../program/addresses.ts";
import { DESTINATION, type End, type Mapping, read, SOURCE, WORDS, write } from "../program/frame.ts";
import { either } from "../program/packet.ts";
import { readWord, type Tables } from "../program/tables.ts";
import { underPrefix } from "./prefix.ts";

const BY_IPV4 = "eams.ipv4";

/** From the slot in r0: the length of the IPv6 prefix to r4, and of the IPv4 suffix to r5. */
const readShape = (payload: number): Code => [
  readWord("r4", "r0", payload),
  set32("r5", "=", "r4"),
  set32("r4", ">>=", 8),
  set32("r5", "&=", 0xff),
];

export function siitMapping({ prefix, strictWkp, eams }: SiitRules, tables: Tables): Mapping {
  const { embed, extract } = underPrefix(prefix, strictWkp);
  const toIpv6 = (end: End): Code =>
    either((missing) => [
      tables.findSlot(BY_IPV4, eams.byIpv4, 4, end.ipv4, missing),
      WORDS.map((
        offset,
        word,
      ) => [readWord("r1", "r0", IPV4_PAYLOAD + 1 + word), write(end.ipv6 + offset, "r1")]),
      readShape(IPV4_PAYLOAD),
      read("r3", end.ipv4),
      set("r3", "<<=", 32),
      set("r3", ">>=", "r5"),
      insertBits(end.ipv6, "r4"),
    ], embed(end));
  const toIpv4 = (end: End, checkUnderPrefix: Code): Code =>
    either((missing) => [
      tables.findSlot("eams.ipv6", eams.byIpv6, 6, end.ipv6, missing),
      readWord("r1", "r0", IPV6_PAYLOAD + 1),
      write(end.ipv4, "r1"),
      readShape(IPV6_PAYLOAD),
      extractBits(end.ipv6, "r4"),
      set("r3", "<<=", "r5"),
      set("r3", ">>=", 32),
      addBits(end.ipv4),
    ], [extract(end), checkUnderPrefix]);
  // Section 4.2.2.
  const passHairpin = tables.passIfHeld(BY_IPV4, eams.byIpv4, DESTINATION.ipv4);
  return {
    toIpv6: [toIpv6(DESTINATION), toIpv6(SOURCE)],
    toIpv4: [toIpv4(DESTINATION, passHairpin), toIpv4(SOURCE, [])],
  };
}
