// Who has an IPv4 address and port: by a binding table (RFC 7596 section 6.1), or by rules laid out like one.
import { forEachSlot } from "../../../ip/prefix_table.ts";
import { PORT_BITS } from "../../../map/port_set.ts";
import { type Code, jumpIf32, type Label, label, piece, set, set32 } from "../../../os/bpf/instructions.ts";
import {
  type BindingTableData,
  ENTRY_WORDS,
  FIRST,
  LAST,
  OFFSET,
  PSID,
  PSID_LENGTH,
} from "../../softwire/binding_table.ts";
import { requireSameIpv6 } from "../program/addresses.ts";
import { type End, EXPECTED, type Field, PASS, read, WORDS, write } from "../program/frame.ts";
import { readWord, type Tables } from "../program/tables.ts";

/** The PSID of an entry that serves every PSID. */
export const ANY_PSID = -1;

export interface Directory extends BindingTableData {
  readonly entryWords: number;
  /** Writes the IPv6 address that the entry at r7 gives this end, whose PSID is in r8. */
  writeAddress(end: End, into: Field): Code;
}

export const bindingDirectory = (bindings: BindingTableData): Directory => ({
  ...bindings,
  entryWords: ENTRY_WORDS,
  writeAddress: (_, into) =>
    WORDS.map((offset, word) => [readWord("r1", "r7", word), write(into + offset, "r1")]),
});

const [ADDRESSES, ENTRIES] = ["addresses", "subscribers"];

export class SubscriberPieces {
  readonly #directory: Directory;
  readonly #tables: Tables;
  /** The strides of a binary search over the entries of any one address, longest first. */
  readonly #strides: number[] = [];

  constructor(directory: Directory, tables: Tables) {
    this.#directory = directory;
    this.#tables = tables;
    const { slots } = directory.addresses;
    forEachSlot(directory.addresses, (slot) => {
      const span = slots[slot + LAST] - slots[slot + FIRST];
      while (span >= 2 ** this.#strides.length) this.#strides.unshift(2 ** this.#strides.length);
    });
  }

  passIfCovered(end: End): Code {
    return this.#tables.passIfHeld(ADDRESSES, this.#directory.addresses, end.ipv4);
  }

  /** Writes the IPv6 address of the end's subscriber. A port that only a wider rule could own is passed. */
  locate(end: End, uncovered: Label = PASS, into = end.ipv6): Code {
    return piece(
      "locate the subscriber",
      this.#tables.findSlot(ADDRESSES, this.#directory.addresses, 4, end.ipv4, uncovered),
      readPsid(end),
      this.#findEntry(),
      this.#directory.writeAddress(end, into),
    );
  }

  /** RFC 7597 section 8.1: traffic to the end's IPv4 address and port must go to its IPv6 address. */
  verify(end: End): Code {
    return [this.locate(end, PASS, EXPECTED), requireSameIpv6(EXPECTED, end.ipv6)];
  }

  /** Turns the index in r0 into a pointer. */
  entry(): Code {
    return this.#tables.record(ENTRIES, this.#directory.entries, this.#directory.entryWords);
  }

  /** From the slot in r0 and the PSID in r8, to the entry in r7. */
  #findEntry(): Code {
    const found = label("the entry");
    return [
      readWord("r3", "r0", FIRST),
      readWord("r4", "r0", LAST),
      this.#strides.map((stride) => {
        const tooFar = label("too far");
        return [
          set32("r0", "=", stride),
          set32("r0", "+=", "r3"),
          jumpIf32("r0", ">", "r4", tooFar),
          this.entry(),
          readWord("r1", "r0", PSID),
          jumpIf32("r1", ">", "r8", tooFar),
          set32("r3", "+=", stride),
          tooFar,
        ];
      }),
      set32("r0", "=", "r3"),
      this.entry(),
      set("r7", "=", "r0"),
      readWord("r1", "r7", PSID),
      jumpIf32("r1", "==", ANY_PSID, found),
      jumpIf32("r1", "!=", "r8", PASS),
      found,
    ];
  }
}

/** RFC 7597 section 5.1: leaves in r8 the PSID of the end's port, by the layout of the slot in r0. */
function readPsid({ port }: End): Code {
  const isOwned = label("not an excluded port");
  return [
    readWord("r1", "r0", OFFSET),
    readWord("r2", "r0", PSID_LENGTH),
    read("r8", port),
    set32("r8", "<<=", "r1"),
    jumpIf32("r1", "==", 0, isOwned),
    jumpIf32("r2", "==", 0, isOwned),
    jumpIf32("r8", "<=", 0xffff, PASS),
    isOwned,
    set32("r8", "&=", 0xffff),
    set32("r8", "<<=", "r2"),
    set32("r8", ">>=", PORT_BITS),
  ];
}
