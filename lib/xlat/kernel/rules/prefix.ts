// IPv4 addresses under a translation prefix (RFC 6052 section 2.2).
import { type Ipv6Prefix, wordMask } from "../../../ip/prefix.ts";
import { NON_GLOBAL_PREFIXES } from "../../../ip/special_addresses.ts";
import { EmbeddingPrefix } from "../../../map/rfc6052.ts";
import { type Code, piece, set32 } from "../../../os/bpf/instructions.ts";
import { addBits, extractBits, insertBits, jumpUnlessIn, passIfIn, writeIpv6 } from "../program/addresses.ts";
import { type End, PASS, read, write } from "../program/frame.ts";

export interface PrefixPieces {
  embed(end: End): Code;
  /** It passes an address outside the prefix. */
  extract(end: End): Code;
}

export function underPrefix(prefix: Ipv6Prefix, strictWkp: boolean): PrefixPieces {
  // The address goes round the reserved octet, bits 64 to 71.
  const before = Math.max(0, 64 - prefix.length);
  const runs = [
    { skipped: 0, length: before, position: prefix.length },
    { skipped: before, length: 32 - before, position: Math.max(72, prefix.length) },
  ].filter(({ length }) => length > 0);
  // Section 3.1.
  const refused = strictWkp && new EmbeddingPrefix(prefix).isWellKnown ? NON_GLOBAL_PREFIXES : [];
  return {
    embed: (end) =>
      piece(
        "embed under the prefix",
        passIfIn(end, ...refused),
        writeIpv6(end.ipv6, prefix.address),
        runs.map(({ skipped, length, position }) => [
          read("r3", end.ipv4),
          set32("r3", "<<=", skipped),
          set32("r3", "&=", wordMask(length)),
          insertBits(end.ipv6, position),
        ]),
      ),
    extract: (end) =>
      piece(
        "extract from under the prefix",
        jumpUnlessIn(end, prefix, PASS),
        write(end.ipv4, 0),
        runs.map(({ skipped, length, position }) => [
          extractBits(end.ipv6, position),
          set32("r3", "&=", wordMask(length)),
          set32("r3", ">>=", skipped),
          addBits(end.ipv4),
        ]),
        passIfIn(end, ...refused),
      ),
  };
}
