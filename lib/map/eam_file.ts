import type { TableShape } from "../base/columns.ts";
import { invalidInput, locate } from "../base/errors.ts";
import { parseTable } from "../base/table.ts";
import { quote } from "../base/text.ts";
import { type Eam, pairPrefixes } from "./eam.ts";

const namesFor = (version: 4 | 6): string[] =>
  ["ipv#", "v#", "ip#", "ipv#prefix", "ipv#address", "ipv#addr"].map((name) =>
    name.replace("#", String(version))
  );

/** A title may mention an address, but neither starts with one nor has one of each family. */
export function holdsAddresses(line: string): boolean {
  return /^[\s"',;|]*([\da-z]{0,4}:[\da-z]{0,4}:|\d+\.\d+\.\d+\.)/i.test(line) ||
    (/\d\.\d+\.\d/.test(line) && /::|:\w+:\w+:/.test(line));
}

const EAM_TABLE: TableShape<"eam" | "ipv4" | "ipv6"> = {
  columns: { eam: ["eam", "mapping"], ipv4: namesFor(4), ipv6: namesFor(6) },
  listKeys: ["eam", "eams", "eamt", "mappings"],
  isData: holdsAddresses,
};

export interface LocatedEam extends Eam {
  /** The file and line. */
  readonly origin: string;
}

/** Reads a mapping a line, or a table with `ipv4` and `ipv6` columns. `file` names the text in errors. */
export async function parseEamFile(text: string, file: string): Promise<LocatedEam[]> {
  // A failed export leaves an empty file, and a reload must not take that for "remove every mapping".
  if (text.trim() === "") {
    throw invalidInput(`${file} is empty`, "Put mappings in it, or a # comment if there are to be none.");
  }
  return Array.from(
    await parseTable(text, file, EAM_TABLE),
    ({ origin, cells, unnamed }) =>
      locate(origin, () => {
        // Beside the addresses' own columns, one called "mapping" is only a name.
        const written = [cells.ipv4, cells.ipv6, cells.ipv4 ?? cells.ipv6 ? "" : cells.eam, ...unnamed].join(
          " ",
        ).trim();
        const sides = written.split(/[\s=,;]+/).filter((side) => side !== "");
        if (sides.length === 2) return { ...pairPrefixes(sides[0], sides[1]), origin };
        throw invalidInput(
          `${quote(written)} is not one IPv4 and one IPv6 prefix`,
          "Write a mapping a line, such as 192.0.2.10=2001:db8:6::10, and start a comment with #.",
        );
      }),
  );
}
