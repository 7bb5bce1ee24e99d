import { columnNamed, plainName, resolveColumns, type TableRow, type TableShape } from "./columns.ts";
import { invalidInput, locate, messageOf } from "./errors.ts";
import { quote } from "./text.ts";

/** One JSON value, or one on each line. */
export function parseJson(file: string, text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    const lines = text.split("\n");
    const isJsonLines = lines.every((line) => /^(\{.*\})?$/.test(line.trim()));
    if (!isJsonLines) throw notJson(file, error);
    return lines.flatMap((line, index) => {
      try {
        return line.trim() === "" ? [] : [JSON.parse(line)];
      } catch (error) {
        throw notJson(`${file} line ${index + 1}`, error);
      }
    });
  }
}

function notJson(origin: string, error: unknown): Error {
  return invalidInput(
    `${origin}: not valid JSON: ${messageOf(error).replace("JSON Parse error: ", "")}`,
    "Check its commas, quotes and brackets. JSON has no comments, and no comma after the last item.",
  );
}

/** The rows of a list, of an object that holds the list under a known key, or of one object. */
export function rowsOfDocument<Column extends string>(
  document: unknown,
  text: string,
  file: string,
  shape: TableShape<Column>,
): TableRow<Column>[] {
  const entries = isObject(document) ? Object.entries(document) : [];
  const lists = entries.filter(([key, value]) =>
    shape.listKeys.includes(plainName(key)) && typeof value === "object"
  );
  const items = (lists.length > 0 ? lists.map(([, list]) => list) : [document]).flat();
  // Columns set beside the list hold for each row that does not set them.
  const shared: Partial<Record<Column, string>> = lists.length === 0 ? {} : locate(file, () => {
    const others = entries.filter((entry) => !lists.includes(entry) && columnNamed(shape, entry[0]));
    return cellsOf(others, shape);
  });

  const lineOf = lineFinder(text);
  return items.map((item, index) => {
    const values = isObject(item) ? Object.values(item) : [item].flat();
    const line = lineOf(values.find((value) => typeof value === "string" && shape.isData(value)));
    const origin = line === undefined ? `${file} item ${index + 1}` : `${file} line ${line}`;
    return locate(
      origin,
      () =>
        isObject(item)
          ? { origin, line, cells: { ...shared, ...cellsOf(Object.entries(item), shape) }, unnamed: [] }
          : { origin, line, cells: shared, unnamed: values.map((value) => cellText("an item", value)) },
    );
  });
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function cellsOf<Column extends string>(
  entries: readonly [string, unknown][],
  shape: TableShape<Column>,
): Partial<Record<Column, string>> {
  const cells: Partial<Record<Column, string>> = {};
  resolveColumns(shape, entries.map(([key]) => key)).forEach((column, index) => {
    const [key, value] = entries[index];
    const cell = column === undefined ? "" : cellText(quote(key), value);
    if (column !== undefined && cell !== "") cells[column] = cell;
  });
  return cells;
}

function cellText(subject: string, value: unknown): string {
  if (value === null) return "";
  if (typeof value !== "object") return String(value).trim();
  throw invalidInput(`${subject} holds a list or a table`, "Give it a single value.");
}

/** The parsers keep no positions, so each row is found again, in order, by one of its quoted values. */
function lineFinder(text: string): (value: unknown) => number | undefined {
  const lines = text.split("\n");
  let line = 0;
  let column = 0;
  let isLost = false;
  return (value) => {
    if (typeof value !== "string" || isLost) return undefined;
    for (; line < lines.length; line++, column = 0) {
      const at = lines[line].trimStart().startsWith("#") ? -1 : lines[line].indexOf(value, column);
      if (at < 0) continue;
      column = at + value.length;
      return line + 1;
    }
    isLost = true;
  };
}
