import { CsvError, parse } from "csv-parse/sync";
import { columnNamed, resolveColumns, type TableRow, type TableShape } from "./columns.ts";
import { invalidInput, locate } from "./errors.ts";

const DELIMITERS = ["\t", ";", ",", "|"];

/** Reads lines of cells, with or without a header, past any title, comments and blank rows. */
export function parseDelimited<Column extends string>(
  text: string,
  file: string,
  shape: TableShape<Column>,
): TableRow<Column>[] {
  // "#," starts a header whose first column numbers the rows.
  const lines = text.split("\n").map((line) => /^\s*"?#(?![,;\t]\S)/.test(line) ? "" : line);
  const headerDelimiter = (line: string): string | undefined =>
    shape.isData(line) ? undefined : [...DELIMITERS, " "].find((mark) => isHeader(line.split(mark), shape));
  const firstData = lines.findIndex((line) => shape.isData(line));
  const header = lines.slice(0, firstData < 0 ? undefined : firstData).findLastIndex(headerDelimiter);
  const start = header >= 0 ? header : Math.max(0, firstData);
  // Under a header, a "#" may be inside a note that has more columns after it.
  const body = lines.slice(start).map((line) => header < 0 ? line.replace(/^([^"]*?)\s#.*/, "$1") : line);
  const delimiter = headerDelimiter(body[0]) ?? DELIMITERS.find((mark) => body[0].trim().includes(mark)) ??
    ",";

  const rows: TableRow<Column>[] = [];
  let names: readonly string[] = [];
  let lastNamed = -1;
  let columns: readonly (Column | undefined)[] = [];
  for (const { record, line } of parseRecords(body, start, delimiter, file)) {
    const origin = `${file} line ${line}`;
    if (!shape.isData(record.join(",")) && isHeader(record, shape)) {
      names = record;
      lastNamed = names.findLastIndex(Boolean);
      columns = locate(origin, () => resolveColumns(shape, names));
      continue;
    }
    const cells: Partial<Record<Column, string>> = {};
    const unnamed: string[] = [];
    for (const [index, cell] of record.entries()) {
      const column = columns[index];
      const isNote = column === undefined && Boolean(names[index]);
      const [value, comment] = cell.split(/(?:^|\s)#/);
      if (isNote || cell === "") continue;
      if (column !== undefined && value !== "") cells[column] = value.trim();
      // An unnamed column before named ones is a spreadsheet's row numbers.
      else if (value !== "" && index > lastNamed) unnamed.push(value);
      if (comment !== undefined && index >= names.length - 1) break;
    }
    if (unnamed.length > 0 || Object.keys(cells).length > 0) rows.push({ origin, cells, unnamed });
  }
  return rows;
}

/** Two known names, or one that stands for the whole row as its list's key does. */
function isHeader<Column extends string>(cells: readonly string[], shape: TableShape<Column>): boolean {
  const named = cells.filter((cell) => cell.trim() !== "");
  const known = named.filter((cell) => columnNamed(shape, cell) !== undefined);
  return known.length > 1 ||
    (known.length === 1 && shape.listKeys.includes(columnNamed(shape, known[0]) ?? ""));
}

interface NumberedRecord {
  readonly record: string[];
  readonly line: number;
}

/** `start` lines of the file come before these. */
function parseRecords(
  lines: readonly string[],
  start: number,
  delimiter: string,
  file: string,
): NumberedRecord[] {
  const records: NumberedRecord[] = [];
  const body = lines.map((line) =>
    delimiter === " " ? line.trim().replace(/\s+/g, " ") : line.replace(/^ +|(?<! ) +$/g, "")
  );
  let line = start + 1;
  try {
    parse(body.join("\n"), {
      delimiter,
      record_delimiter: "\n",
      relax_column_count: true,
      relax_quotes: true,
      ltrim: delimiter !== "\t" && delimiter !== " ",
      on_record(record: string[], context) {
        records.push({ record: record.map((cell) => cell.trim()), line });
        line = start + context.lines + 1;
        return null;
      },
    });
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    throw invalidInput(
      `${file} line ${line}: not valid CSV: ${error.message.split(":")[0].toLowerCase()}`,
      "Close every quote, and double a quote that is inside one.",
    );
  }
  return records;
}
