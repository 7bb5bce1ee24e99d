// Tests on the addresses in the frame, and the moving of bits in and out of them. They use r1 to r3.
import { type Ipv6, ipv6ToWords } from "../../../ip/address.ts";
import { ipv6Prefix, parseIpv4Prefix, parseIpv6Prefix, type Prefix, wordMask } from "../../../ip/prefix.ts";
import {
  type Code,
  jump,
  jumpIf32,
  type Label,
  label,
  type Register,
  set,
  set32,
} from "../../../os/bpf/instructions.ts";
import { type End, type Field, PASS, read, WORDS, write } from "./frame.ts";

/** Tests the end's address of the prefix's family. */
export function jumpUnlessIn(end: End, prefix: Prefix, outside: Label): Code {
  const [field, words] = prefix.family === 4
    ? [end.ipv4, [prefix.address]]
    : [end.ipv6, ipv6ToWords(prefix.address)];
  return Array.from(words).slice(0, Math.max(1, Math.ceil(prefix.length / 32))).map((word, at) => [
    read("r1", field + WORDS[at]),
    set32("r1", "&=", wordMask(prefix.length - 32 * at)),
    jumpIf32("r1", "!=", word, outside),
  ]);
}

export const jumpUnlessAt = (end: End, address: Ipv6, elsewhere: Label): Code =>
  jumpUnlessIn(end, ipv6Prefix(address, 128), elsewhere);

export const passIfIn = (end: End, ...prefixes: Prefix[]): Code =>
  prefixes.map((prefix) => {
    const outside = label("outside");
    return [jumpUnlessIn(end, prefix, outside), jump(PASS), outside];
  });

/** What `isForwardableIpv4` and `isForwardableIpv6` refuse. */
const UNFORWARDABLE = {
  4: ["0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/4", "255.255.255.255/32"].map(parseIpv4Prefix),
  6: ["::/127", "fe80::/10", "ff00::/8"].map(parseIpv6Prefix),
};

export const requireForwardable = (family: 4 | 6, ...ends: End[]): Code =>
  ends.map((end) => passIfIn(end, ...UNFORWARDABLE[family]));

export const requireSameIpv6 = (one: Field, other: Field): Code =>
  WORDS.map((word) => [read("r1", one + word), read("r2", other + word), jumpIf32("r1", "!=", "r2", PASS)]);

export const writeIpv6 = (field: Field, address: Ipv6): Code =>
  Array.from(ipv6ToWords(address), (word, at) => write(field + WORDS[at], word));

/** Runs `step` for each word that the 32 bits from `position` touch, with their distance from the word before in r2. */
function forWordsAt(position: Register | number, step: (offset: number) => Code): Code {
  return WORDS.map((offset) => {
    const lead = 32 - 8 * offset;
    if (typeof position === "number") {
      const distance = position + lead;
      return distance > 0 && distance < 64 ? [set32("r2", "=", distance), step(offset)] : [];
    }
    const apart = label("another word");
    return [
      set32("r2", "=", position),
      set32("r2", "+=", lead),
      jumpIf32("r2", ">", 63, apart),
      step(offset),
      apart,
    ];
  });
}

/** Sets the bits of r3 in an IPv6 address, its highest at `position`. */
export const insertBits = (address: Field, position: Register | number): Code => [
  set("r3", "<<=", 32),
  forWordsAt(position, (offset) => [
    set("r1", "=", "r3"),
    set("r1", ">>=", "r2"),
    read("r2", address + offset),
    set32("r1", "|=", "r2"),
    write(address + offset, "r1"),
  ]),
];

/** Leaves in r3 the 32 bits from `position` of an IPv6 address. */
export const extractBits = (address: Field, position: Register | number): Code => [
  set32("r3", "=", 0),
  forWordsAt(position, (offset) => [
    read("r1", address + offset),
    set("r1", "<<=", "r2"),
    set("r1", ">>=", 32),
    set32("r3", "|=", "r1"),
  ]),
];

/** Sets the bits of r3 in a field. */
export const addBits = (
  field: Field,
): Code => [read("r1", field), set32("r1", "|=", "r3"), write(field, "r1")];
