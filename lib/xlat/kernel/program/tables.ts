// A program's rules: the arrays that userspace reads, each copied whole into a map of one entry.
import {
  ADDRESS,
  LENGTH,
  LEVEL_WORDS,
  MIX_FACTOR,
  MIX_SHIFT,
  type PrefixTableData,
  SLOT_WORDS,
} from "../../../ip/prefix_table.ts";
import {
  type Code,
  jump,
  jumpIf32,
  type Label,
  label,
  load,
  type Operand,
  piece,
  type Register,
  set,
  set32,
  setMapValue,
} from "../../../os/bpf/instructions.ts";
import { BpfMap } from "../../../os/bpf/map.ts";
import { type Field, PASS, read, WORDS } from "./frame.ts";

type Table = Int32Array | Uint16Array;

/** `mix` of prefix_table.ts, on r0 combined with `operand`. It uses r5. */
export const mixIn = (operand: Operand): Code => [
  set32("r0", "^=", operand),
  set32("r0", "*=", MIX_FACTOR),
  set32("r5", "=", "r0"),
  set32("r5", ">>=", MIX_SHIFT),
  set32("r0", "^=", "r5"),
];

/** Reads a word of the record that `base` points at. */
export const readWord = (target: Register, base: Register, word: number): Code =>
  load(4, target, base, word * 4);

const KEY: readonly Register[] = ["r1", "r2", "r3", "r4"];

export class Tables {
  readonly #maps = new Map<Table, BpfMap>();

  get maps(): BpfMap[] {
    return [...this.#maps.values()];
  }

  /** Turns the index in r0 into a pointer to that record of `width` elements. It uses r5. */
  record(name: string, table: Table, width = 1): Code {
    return [
      set32("r0", "=", "r0"),
      jumpIf32("r0", ">=", table.length / width, PASS),
      set("r0", "*=", width * table.BYTES_PER_ELEMENT),
      setMapValue("r5", this.#mapOf(name, table)),
      set("r0", "+=", "r5"),
    ];
  }

  /** `PrefixTable.findSlot`: points r0 at the slot of the longest prefix that holds the address. It keeps r7 to r9. */
  findSlot(name: string, table: PrefixTableData, family: 4 | 6, address: Field, missing: Label): Code {
    const { levels, displacements, slots, seed } = table;
    const words = family === 4 ? [0] : WORDS;
    const found = label("found");
    const probe = (_: unknown, level: number): Code => {
      const [length, ...masks] = levels.subarray(level * LEVEL_WORDS, (level + 1) * LEVEL_WORDS);
      const next = label(`not a /${length}`);
      const hash = [KEY.map((register, word) => mixIn(word < words.length ? register : 0)), mixIn(length)];
      return [
        words.map((offset, word) => [read(KEY[word], address + offset), set32(KEY[word], "&=", masks[word])]),
        set32("r0", "=", seed),
        hash,
        set32("r0", "&=", displacements.length - 1),
        this.record(`${name}.hash`, displacements),
        readWord("r0", "r0", 0),
        hash,
        set32("r0", "&=", slots.length / SLOT_WORDS - 1),
        this.record(name, slots, SLOT_WORDS),
        words.map((_, word) => [readWord("r5", "r0", ADDRESS + word), jumpIf32("r5", "!=", KEY[word], next)]),
        readWord("r5", "r0", LENGTH),
        jumpIf32("r5", "==", length, found),
        next,
      ];
    };
    // The verifier refuses code that no jump leads to, but not code behind a condition that never holds.
    if (levels.length === 0) return [set32("r0", "=", 0), jumpIf32("r0", "==", 0, missing)];
    const probes = Array.from({ length: levels.length / LEVEL_WORDS }, probe);
    return piece(`look in ${name}`, probes, jump(missing), found);
  }

  /** Passes the packet if a prefix holds the IPv4 address. */
  passIfHeld(name: string, table: PrefixTableData, address: Field): Code {
    const free = label("not held");
    return [this.findSlot(name, table, 4, address, free), jump(PASS), free];
  }

  #mapOf(name: string, table: Table): BpfMap {
    let map = this.#maps.get(table);
    if (map === undefined) {
      const value = table.length > 0 ? table : new Int32Array(1);
      map = BpfMap.create({ name, type: "array", keySize: 4, valueSize: value.byteLength, capacity: 1 });
      this.#maps.set(table, map);
      map.set(Uint32Array.of(0), value);
    }
    return map;
  }
}
