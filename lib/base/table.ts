// Tables as people keep them: lines, CSV, TSV, JSON or TOML. The content tells which, whatever the name.
import type { TableRow, TableShape } from "./columns.ts";
import { parseJson, rowsOfDocument } from "./table_document.ts";
import { linesOf } from "./text.ts";

// Each of these brings a package, and so is loaded only when needed.
let delimited: typeof import("./table_delimited.ts") | undefined;
let toml: typeof import("./toml.ts") | undefined;

/** The rows of decoded text, which may be read, and refused, only as they are taken. `file` names it in errors. */
export async function parseTable<Column extends string>(
  contents: string,
  file: string,
  shape: TableShape<Column>,
): Promise<Iterable<TableRow<Column>>> {
  // Markdown fences and // comments come along when a table is pasted from a page.
  const text = /```|\/\//.test(contents) ? contents.replace(/^[ \t]*(```\w*|\/\/.*)$/gm, "") : contents;
  const start = firstContent(text);
  if (/^(\[\[?[\w .-]+\]\]?\s*(#|$)|["']?[\w-]+["']?\s*=)/.test(start) && !/^"?sep=/i.test(start)) {
    toml ??= await import("./toml.ts");
    return rowsOfDocument(toml.parseToml(file, text), text, file, shape);
  }
  if (/^(\{|\[\s*($|[{["\]]))/.test(start)) return rowsOfDocument(parseJson(file, text), text, file, shape);
  delimited ??= await import("./table_delimited.ts");
  return delimited.parseDelimited(text, file, shape);
}

function firstContent(text: string): string {
  for (const line of linesOf(text)) if (!/^\s*(#|$)/.test(line)) return line.trim();
  return "";
}
