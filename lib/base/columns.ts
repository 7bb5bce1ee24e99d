import { invalidInput } from "./errors.ts";
import { closest, quote } from "./text.ts";

/** What a table is expected to hold. */
export interface TableShape<Column extends string> {
  /** The names each column may have, in lower case and without spaces or punctuation. */
  readonly columns: Readonly<Record<Column, readonly string[]>>;
  /** The keys that may hold the list of rows in JSON or TOML. */
  readonly listKeys: readonly string[];
  /** Whether a line is meant as data, however mistyped. Other lines before the first row are titles. */
  isData(line: string): boolean;
}

export interface TableRow<Column extends string> {
  /** The file and line. */
  readonly origin: string;
  /** The line alone, unless it could not be found. */
  readonly line: number | undefined;
  /** The cells under known names that are not empty. */
  readonly cells: Readonly<Partial<Record<Column, string>>>;
  /** The cells under no name that are not empty: all of them, in a file without a header. */
  readonly unnamed: readonly string[];
}

/** A name without its letter case, punctuation or unit in brackets. */
export function plainName(name: string): string {
  return name.toLowerCase().replace(/\([^()]*\)|[^a-z\d]/g, "");
}

const columnsByName = new WeakMap<TableShape<string>, ReadonlyMap<string, string>>();

export function columnNamed<Column extends string>(
  shape: TableShape<Column>,
  name: string,
): Column | undefined {
  let byName = columnsByName.get(shape);
  if (byName === undefined) {
    const pairs = Object.entries<readonly string[]>(shape.columns)
      .flatMap(([column, names]) => names.map((name) => [name, column] as const));
    columnsByName.set(shape, byName = new Map(pairs));
  }
  return (byName.get(name) ?? byName.get(plainName(name))) as Column | undefined;
}

/** The column under each name. Other names are the user's own notes, unless they look like a slip. */
export function resolveColumns<Column extends string>(
  shape: TableShape<Column>,
  names: readonly string[],
): (Column | undefined)[] {
  const found = names.map((name) => columnNamed(shape, name));
  const namesByColumn = new Map<Column, string>();
  found.forEach((column, index) => {
    if (column === undefined) return;
    const [first, name] = [namesByColumn.get(column), names[index]];
    if (first !== undefined) {
      throw invalidInput(`${quote(first)} and ${quote(name)} name the same column`, "Keep one.");
    }
    namesByColumn.set(column, name);
  });
  names.forEach((name, index) => {
    if (found[index] !== undefined) return;
    const plain = plainName(name);
    const meant = (Object.keys(shape.columns) as Column[])
      .find((other) => !namesByColumn.has(other) && isSlip(plain, shape.columns[other]));
    if (!meant) return;
    throw invalidInput(
      `unknown column ${quote(name)}`,
      `Call it ${meant} if that is what it holds; otherwise give it a name less like that.`,
    );
  });
  return found;
}

/** Skipping a misspelt optional column would change the result without a word. */
function isSlip(name: string, spellings: readonly string[]): boolean {
  const near = name.length > 3 ? closest(name, spellings) : undefined;
  if (near === undefined) return false;
  const letters = (word: string): string => [...new Set(word)].sort().join("");
  const isOneLetterOff = Math.abs(near.length - name.length) === 1 && near[0] === name[0] &&
    near.at(-1) === name.at(-1);
  return isOneLetterOff || letters(near) === letters(name);
}
