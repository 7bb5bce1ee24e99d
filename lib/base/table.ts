// Tables as people keep them: lines, CSV, TSV, JSON or TOML. The content tells which, whatever the name.
import type { TableRow, TableShape } from "./columns.ts";

/** Reads the rows of decoded text. `file` names it in errors. Each parser is loaded only when needed. */
export async function parseTable<Column extends string>(
  contents: string,
  file: string,
  shape: TableShape<Column>,
): Promise<TableRow<Column>[]> {
  // Markdown fences and // comments come along when a table is pasted from a page.
  const text = contents.replace(/^[ \t]*(```\w*|\/\/.*)$/gm, "");
  const start = text.split("\n").map((line) => line.trim()).find((line) => !/^(#|$)/.test(line)) ?? "";
  const isToml = /^(\[\[?[\w .-]+\]\]?\s*(#|$)|["']?[\w-]+["']?\s*=)/.test(start) && !/^"?sep=/i.test(start);
  if (!isToml && !/^(\{|\[\s*($|[{["\]]))/.test(start)) {
    return (await import("./table_delimited.ts")).parseDelimited(text, file, shape);
  }
  const { parseJson, rowsOfDocument } = await import("./table_document.ts");
  const parse = isToml ? (await import("./toml.ts")).parseToml : parseJson;
  return rowsOfDocument(parse(file, text), text, file, shape);
}
