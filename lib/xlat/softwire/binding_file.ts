import type { TableRow, TableShape } from "../../base/columns.ts";
import { invalidInput, locate } from "../../base/errors.ts";
import { parseTable } from "../../base/table.ts";
import { quote } from "../../base/text.ts";
import type { Ipv4, Ipv6 } from "../../ip/address.ts";
import { holdsAddresses } from "../../map/eam_file.ts";
import { HIGHEST_OFFSET, PORT_BITS, PORTS, type PortSet } from "../../map/port_set.ts";
import { checkPortSet } from "../../map/rule.ts";
import { RULE_COLUMNS } from "../../map/rule_file.ts";
import { parseNumber, readOptions, splitRule } from "../../map/rule_text.ts";
import { parseOwnIpv4, parseOwnIpv6 } from "../own_address.ts";
import type { Binding } from "./binding_table.ts";

const OPTIONS = ["psid", "psid-length", "offset"] as const;
type Column = "binding" | "ipv6" | "ipv4" | typeof OPTIONS[number];

/** The names of rule files, and those of the lw4o6 YANG model (RFC 8676). */
const BINDING_TABLE: TableShape<Column> = {
  columns: {
    "binding": ["binding"],
    "ipv6": [...RULE_COLUMNS["ipv6-prefix"], "b4", "lwb4", "b4ipv6", "b4address", "bindingipv6info"],
    "ipv4": [...RULE_COLUMNS["ipv4-prefix"], "bindingipv4addr"],
    "psid": RULE_COLUMNS.psid,
    "psid-length": RULE_COLUMNS["psid-length"],
    "offset": RULE_COLUMNS.offset,
  },
  listKeys: ["binding", "bindings"],
  isData: holdsAddresses,
};

const EXAMPLE = "2001:db8:12:3400::1,192.0.2.18,psid=52,psid-length=6";

/** It writes its origin only when asked: a million such strings would double the memory that loading takes. */
class FileBinding implements Binding {
  readonly ipv6: Ipv6;
  readonly ipv4: Ipv4;
  readonly psid: number;
  readonly psidLength: number;
  readonly offset: number;
  readonly #place: string;
  readonly #line: number | undefined;

  constructor(ipv6: Ipv6, ipv4: Ipv4, ports: PortSet, place: string, line: number | undefined) {
    this.ipv6 = ipv6;
    this.ipv4 = ipv4;
    this.psid = ports.psid;
    this.psidLength = ports.psidLength;
    this.offset = ports.offset;
    this.#place = place;
    this.#line = line;
  }

  get origin(): string {
    return this.#line === undefined ? this.#place : `${this.#place} line ${this.#line}`;
  }
}

/** Reads a binding a line, or a table with named columns. `file` names the text in errors. */
export async function parseBindingFile(text: string, file: string): Promise<Binding[]> {
  const rows = await parseTable(text, file, BINDING_TABLE);
  const bindings = Array.from(rows, (row) => locate(row.origin, () => bindingOfRow(row, file)));
  // A failed export leaves an empty file, and a reload must not take that for "remove every subscriber".
  if (bindings.length === 0) {
    throw invalidInput(`${file} holds no bindings`, `Put one on each line, such as ${EXAMPLE}.`);
  }
  return bindings;
}

function bindingOfRow({ cells, unnamed, origin, line }: TableRow<Column>, file: string): Binding {
  // Beside the addresses' own columns, one called "binding" is only a name.
  const start = cells.ipv6 ?? cells.ipv4 ? [cells.ipv6, cells.ipv4] : [cells.binding];
  const written = [...start, ...unnamed].filter((part) => part !== undefined);
  const parts = written.length > 1 && !written.some((part) => /[\s,;]/.test(part))
    ? written
    : splitRule(written.join());
  const [one, other, ...rest] = parts;
  if (other === undefined || rest.some((part) => !part.includes("="))) {
    throw invalidInput(
      `${quote(written.join())} is not a binding`,
      `Write it as in ${EXAMPLE}, or name the columns in a header.`,
    );
  }
  const options = readOptions(rest, OPTIONS);
  const number = (name: typeof OPTIONS[number], highest: number): number | undefined => {
    if (options.has(name) && cells[name] !== undefined) {
      throw invalidInput(`${name} is given twice`, "Give it once.");
    }
    const value = options.get(name) ?? cells[name]?.replace(/,0+$/, "");
    return value === undefined || value === "-" ? undefined : parseNumber(name, value, highest);
  };
  const [psid, psidLength] = [number("psid", PORTS - 1), number("psid-length", PORT_BITS)];
  if (psid === undefined ? psidLength : psidLength === undefined) {
    throw invalidInput("a shared address needs both psid and psid-length", `Write it as in ${EXAMPLE}.`);
  }
  const isSwapped = other.includes(":") && !one.includes(":");
  const binding = new FileBinding(
    parseOwnIpv6((isSwapped ? other : one).replace(/\/128$/, "")),
    parseOwnIpv4((isSwapped ? one : other).replace(/\/32$/, "")),
    { psid: psid ?? 0, psidLength: psidLength ?? 0, offset: number("offset", HIGHEST_OFFSET) ?? 0 },
    line === undefined ? origin : file,
    line,
  );
  checkPortSet(binding);
  return binding;
}
