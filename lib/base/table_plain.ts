// Tables as programs write them. A million such rows are read in a tenth of the time that CSV in general takes.
import { columnNamed, type TableRow, type TableShape } from "./columns.ts";

/** Anything but bare cells between commas: quotes, spaces, comments, other delimiters. */
const NOT_PLAIN = /[^\w.:/=,\n-]|^\/\//m;

/**
 * The rows that `parseTable` would give, one at a time, or undefined unless the text is bare cells under
 * either no header or one of known names.
 */
export function readPlainTable<Column extends string>(
  text: string,
  file: string,
  shape: TableShape<Column>,
): Iterable<TableRow<Column>> | undefined {
  const comments = /^(?:(?:#(?![,;\t]).*)?\n)*/.exec(text)?.[0] ?? "";
  const body = text.slice(comments.length);
  if (NOT_PLAIN.test(body)) return undefined;
  const lines = body.split("\n");
  const hasHeader = !shape.isData(lines[0]);
  const columns = hasHeader ? lines[0].split(",").map((name) => columnNamed(shape, name)) : [];
  if (columns.includes(undefined) || new Set(columns).size < columns.length || columns.length === 1) {
    return undefined;
  }
  if (!lines.every((line, index) => index === 0 || line === "" || shape.isData(line))) return undefined;
  return rowsOf(lines, hasHeader ? 1 : 0, columns, `${file} line `, comments.split("\n").length);
}

function* rowsOf<Column extends string>(
  lines: readonly string[],
  start: number,
  columns: readonly (Column | undefined)[],
  place: string,
  firstLine: number,
): Generator<TableRow<Column>> {
  for (let index = start; index < lines.length; index++) {
    if (lines[index] === "") continue;
    const cells: Partial<Record<Column, string>> = {};
    const unnamed: string[] = [];
    lines[index].split(",").forEach((cell, at) => {
      const column = columns[at];
      if (cell === "") return;
      if (column === undefined) unnamed.push(cell);
      else cells[column] = cell;
    });
    yield { origin: place + (firstLine + index), cells, unnamed };
  }
}
