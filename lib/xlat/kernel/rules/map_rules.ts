// Mapping rules (RFC 7597 sections 5 and 6) as records, each saying which bits of an address go where.
import { ipv6ToWords } from "../../../ip/address.ts";
import { comparePrefixes, wordMask } from "../../../ip/prefix.ts";
import { buildPrefixTable, forEachSlot, INDEX, type PrefixTableData } from "../../../ip/prefix_table.ts";
import { PORT_BITS } from "../../../map/port_set.ts";
import { endUserLength, type MapRule, subscriberIpv4Length } from "../../../map/rule.ts";
import { RuleMapper } from "../../../map/rule_mapper.ts";
import { type Code, piece, set32 } from "../../../os/bpf/instructions.ts";
import { OFFSET } from "../../softwire/binding_table.ts";
import { addBits, extractBits, insertBits } from "../program/addresses.ts";
import { type End, type Field, PASS, read, WORDS, write } from "../program/frame.ts";
import { readWord, type Tables } from "../program/tables.ts";
import { ANY_PSID, type Directory, SubscriberPieces } from "./subscribers.ts";

/** A record starts as a binding does, with an IPv6 prefix and a PSID. Then come a word, two masks and five runs. */
const [IPV6_PREFIX, IPV4_PREFIX, INTERFACE_MASK, HOST_MASK] = [0, 5, 6, 10];
const [INTERFACE_IPV4, INTERFACE_PSID, EA_SUFFIX, EA_PSID, HOST_BITS, RECORD_WORDS] = [
  14,
  17,
  20,
  23,
  26,
  29,
];
/** A run of bits: how many come before it in its 32-bit value, a mask of its length, and its place in IPv6. */
const [SKIPPED, MASK, POSITION] = [0, 1, 2];

/** The words of an IPv6 address that has all bits set but these. */
const allBut = (start: number, end: number): number[] =>
  WORDS.map((offset) => wordMask(start - 8 * offset) | ~wordMask(end - 8 * offset));

function recordOf(rule: MapRule): number[] {
  const { ipv6Prefix, ipv4Prefix, suffixLength } = rule;
  const ipv4Length = subscriberIpv4Length(rule);
  const { hostBitsStart } = new RuleMapper(rule);
  const ipv4Start = hostBitsStart - ipv4Length;
  const psidLength = rule.eaLength - suffixLength;
  return [
    [...ipv6ToWords(ipv6Prefix.address), rule.psid ?? ANY_PSID, ipv4Prefix.address],
    allBut(0, endUserLength(rule)),
    allBut(hostBitsStart, ipv4Start + 32),
    [0, wordMask(ipv4Length), ipv4Start],
    [32 - PORT_BITS, wordMask(PORT_BITS), ipv4Start + 32],
    [ipv4Prefix.length, wordMask(suffixLength), ipv6Prefix.length],
    [32 - psidLength, wordMask(psidLength), ipv6Prefix.length + suffixLength],
    [ipv4Length, wordMask(32 - ipv4Length), hostBitsStart],
  ].flat();
}

/** Puts a run of the value in r3 in its place. */
const insertRun = (into: Field, run: number): Code => [
  readWord("r1", "r7", run + SKIPPED),
  set32("r3", "<<=", "r1"),
  readWord("r1", "r7", run + MASK),
  set32("r3", "&=", "r1"),
  readWord("r4", "r7", run + POSITION),
  insertBits(into, "r4"),
];

const combine = (into: Field, operation: "&=" | "|=", first: number): Code =>
  WORDS.map((offset, word) => [
    read("r1", into + offset),
    readWord("r2", "r7", first + word),
    set32("r1", operation, "r2"),
    write(into + offset, "r1"),
  ]);

/** `RuleMapper.writeCeAddress`, and for MAP-T `writeHostBits`. */
function writeCeAddress(end: End, into: Field, isTranslated: boolean): Code {
  const fromIpv4 = (run: number): Code => [read("r3", end.ipv4), insertRun(into, run)];
  const fromPsid = (run: number): Code => [set32("r3", "=", "r8"), insertRun(into, run)];
  return piece(
    "derive the CE's address",
    WORDS.map((offset) => write(into + offset, 0)),
    fromIpv4(INTERFACE_IPV4),
    fromPsid(INTERFACE_PSID),
    combine(into, "&=", INTERFACE_MASK),
    combine(into, "|=", IPV6_PREFIX),
    fromIpv4(EA_SUFFIX),
    fromPsid(EA_PSID),
    isTranslated ? [combine(into, "&=", HOST_MASK), fromIpv4(HOST_BITS)] : [],
  );
}

/** `rules` are sorted by IPv4 prefix and PSID. */
function directoryOf(rules: readonly MapRule[], isTranslated: boolean): Directory {
  const firsts = [...rules.keys()]
    .filter((at) => at === 0 || comparePrefixes(rules[at - 1].ipv4Prefix, rules[at].ipv4Prefix) !== 0);
  const addresses = buildPrefixTable(firsts.map((first) => rules[first].ipv4Prefix));
  forEachSlot(addresses, (slot, index) => {
    const { offset, psidLength } = rules[firsts[index]];
    addresses.slots.set(
      [offset, psidLength, firsts[index], (firsts[index + 1] ?? rules.length) - 1],
      slot + OFFSET,
    );
  });
  return {
    addresses,
    entries: Int32Array.from(rules.flatMap(recordOf)),
    entryWords: RECORD_WORDS,
    writeAddress: (end, into) => writeCeAddress(end, into, isTranslated),
  };
}

export class RulePieces extends SubscriberPieces {
  readonly #tables: Tables;
  readonly #byIpv6: PrefixTableData;

  constructor(rules: readonly MapRule[], isTranslated: boolean, tables: Tables) {
    const sorted = rules.toSorted((a, b) =>
      comparePrefixes(a.ipv4Prefix, b.ipv4Prefix) || (a.psid ?? 0) - (b.psid ?? 0)
    );
    super(directoryOf(sorted, isTranslated), tables);
    this.#tables = tables;
    this.#byIpv6 = buildPrefixTable(sorted.map((rule) => rule.ipv6Prefix));
  }

  /** RFC 7599 section 8.3: gives the end the IPv4 address that its IPv6 one stands for, and verifies it. */
  extract(end: End): Code {
    return piece(
      "read the subscriber's IPv4 address",
      this.#tables.findSlot("rules.ipv6", this.#byIpv6, 6, end.ipv6, PASS),
      readWord("r0", "r0", INDEX),
      this.entry(),
      readWord("r1", "r0", IPV4_PREFIX),
      write(end.ipv4, "r1"),
      [EA_SUFFIX, HOST_BITS].map((run) => [
        readWord("r4", "r0", run + POSITION),
        extractBits(end.ipv6, "r4"),
        readWord("r1", "r0", run + MASK),
        set32("r3", "&=", "r1"),
        readWord("r1", "r0", run + SKIPPED),
        set32("r3", ">>=", "r1"),
        addBits(end.ipv4),
      ]),
      this.verify(end),
    );
  }
}
