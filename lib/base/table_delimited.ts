import { columnNamed, resolveColumns, type TableRow, type TableShape } from "./columns.ts";
import { locate } from "./errors.ts";
import { type NumberedRecord, quotedRecords, unquotedRecords } from "./table_records.ts";
import { linesOf } from "./text.ts";

const DELIMITERS = ["\t", ";", ",", "|"];
const HEADER_DELIMITERS = [...DELIMITERS, " "];

/** Reads lines of cells, with or without a header, past any title, comments and blank rows. */
export function* parseDelimited<Column extends string>(
  text: string,
  file: string,
  shape: TableShape<Column>,
): Generator<TableRow<Column>> {
  const place = `${file} line `;
  let names: readonly string[] = [];
  let lastNamed = -1;
  let columns: readonly (Column | undefined)[] = [];
  for (const { record, line } of recordsOf(text, file, shape)) {
    const origin = place + line;
    if (!shape.isData(record.join(",")) && isHeader(record, shape)) {
      names = record;
      lastNamed = names.findLastIndex(Boolean);
      columns = locate(origin, () => resolveColumns(shape, names));
      continue;
    }
    const cells: Partial<Record<Column, string>> = {};
    const unnamed: string[] = [];
    let hasCells = false;
    for (let index = 0; index < record.length; index++) {
      const cell = record[index];
      const column = columns[index];
      const isNote = column === undefined && Boolean(names[index]);
      if (isNote || cell === "") continue;
      const comment = cell.includes("#") ? cell.search(/(?:^|\s)#/) : -1;
      const value = comment < 0 ? cell : cell.slice(0, comment);
      if (column !== undefined && value !== "") {
        cells[column] = value.trim();
        hasCells = true;
      } else if (value !== "" && index > lastNamed) {
        // An unnamed column before named ones is a spreadsheet's row numbers.
        unnamed.push(value);
      }
      if (comment >= 0 && index >= names.length - 1) break;
    }
    if (hasCells || unnamed.length > 0) yield { origin, line, cells, unnamed };
  }
}

/** From the last header before the first data, or else from that data. */
function recordsOf(text: string, file: string, shape: TableShape<string>): Iterable<NumberedRecord> {
  let start = 0;
  let delimiter: string | undefined;
  let index = 0;
  for (const line of uncommented(text, 0, true)) {
    if (shape.isData(line)) {
      if (delimiter === undefined) start = index;
      break;
    }
    const mark = line && HEADER_DELIMITERS.find((mark) => isHeader(line.split(mark), shape));
    if (mark) [start, delimiter] = [index, mark];
    index++;
  }
  const hasHeader = delimiter !== undefined;
  if (delimiter === undefined) {
    const [first] = uncommented(text, start, false);
    delimiter = DELIMITERS.find((mark) => first.trim().includes(mark)) ?? ",";
  }
  const lines = uncommented(text, start, hasHeader);
  return text.includes('"')
    ? quotedRecords(lines, start + 1, delimiter, file)
    : unquotedRecords(lines, start + 1, delimiter);
}

/** Under a header, a "#" after a line's start may be inside a note that has more columns after it. */
function* uncommented(text: string, skipped: number, hasHeader: boolean): Generator<string> {
  for (const line of linesOf(text)) {
    if (skipped-- > 0) continue;
    if (!line.includes("#")) yield line;
    // "#," starts a header whose first column numbers the rows.
    else if (/^\s*"?#(?![,;\t]\S)/.test(line)) yield "";
    else yield hasHeader ? line : line.replace(/^([^"]*?)\s#.*/, "$1");
  }
}

/** Two known names, or one that stands for the whole row as its list's key does. */
function isHeader(cells: readonly string[], shape: TableShape<string>): boolean {
  let known: string | undefined;
  for (const cell of cells) {
    const column = columnNamed(shape, cell);
    if (column !== undefined && known !== undefined) return true;
    known ??= column;
  }
  return known !== undefined && shape.listKeys.includes(known);
}
