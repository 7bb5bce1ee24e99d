// Lines into records of cells.
import { CsvError, parse } from "csv-parse/sync";
import { invalidInput } from "./errors.ts";

export interface NumberedRecord {
  readonly record: readonly string[];
  readonly line: number;
}

/** A space as the delimiter stands for any run of white space. */
const squeezed = (line: string, delimiter: string): string =>
  delimiter === " " ? line.trim().replace(/\s+/g, " ") : line;

/** Without quotes a line is a record, so a million can be read one at a time, ten times as fast as CSV. */
export function* unquotedRecords(
  lines: Iterable<string>,
  line: number,
  delimiter: string,
): Generator<NumberedRecord> {
  for (const text of lines) {
    const record = squeezed(text, delimiter).split(delimiter);
    for (let index = 0; index < record.length; index++) record[index] = record[index].trim();
    yield { record, line: line++ };
  }
}

/** `firstLine` is the number in `file` of the first of `lines`. */
export function quotedRecords(
  lines: Iterable<string>,
  firstLine: number,
  delimiter: string,
  file: string,
): NumberedRecord[] {
  const records: NumberedRecord[] = [];
  const body = Array.from(lines, (line) => squeezed(line, delimiter).replace(/^ +|(?<! ) +$/g, ""));
  let line = firstLine;
  try {
    parse(body.join("\n"), {
      delimiter,
      record_delimiter: "\n",
      relax_column_count: true,
      relax_quotes: true,
      ltrim: delimiter !== "\t" && delimiter !== " ",
      on_record(record: string[], context) {
        records.push({ record: record.map((cell) => cell.trim()), line });
        line = firstLine + context.lines;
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
