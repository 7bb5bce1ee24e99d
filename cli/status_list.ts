// `natkit status --list`: a table of each service that has it.
import { invalidInput, NatkitError } from "../lib/base/errors.ts";
import { printable, quote } from "../lib/base/text.ts";
import { listTable, type LocatedReply } from "../lib/service/control_client.ts";
import {
  DEEPEST_SORT,
  type ListRequest,
  LONGEST_FILTER,
  LONGEST_PAGE,
  type Page,
} from "../lib/service/control_protocol.ts";
import { COLUMNS, type ColumnType, TABLE_NAMES, type TableName } from "../lib/service/tables.ts";
import { painterFor, printLine, STDOUT, writeOut } from "./framework/output.ts";
import { defaulted, flagName, optional, type Resolved, toggle } from "./framework/settings.ts";
import { choice, integer, text } from "./framework/value_types.ts";

export const LIST_SETTINGS = {
  list: optional(choice(...TABLE_NAMES), "list the rows of this table instead"),
  filter: optional(text("WORDS"), "only rows that match every word: an address, prefix, port or some text"),
  sort: optional(text("COLUMN"), "order the rows by this column"),
  reverse: toggle("list the rows from last to first"),
  offset: defaulted(integer(0, 2 ** 32), 0, "pass over this many rows"),
  limit: defaulted(integer(1, 2 ** 32), 100, "list at most this many rows of each service"),
};

/** Validates the flags. The request's `limit` may be that of many pages. */
export function planListing(
  { values, origin }: Resolved<typeof LIST_SETTINGS>,
  all: boolean,
): ListRequest | undefined {
  const { list: table, filter, offset } = values;
  if (table === undefined) {
    const stray = (Object.keys(LIST_SETTINGS) as (keyof typeof values)[]).find((key) => origin(key));
    if (stray) throw invalidInput(`--${stray} needs --list`, "Name a table, as in --list sessions.");
    return undefined;
  }
  if (all && origin("limit")) throw invalidInput("--all cannot go with --limit", "Keep one of the two.");
  if (filter !== undefined && filter.length > LONGEST_FILTER) {
    throw invalidInput(`--filter: ${quote(filter)} is over ${LONGEST_FILTER} characters`, "Use fewer words.");
  }
  const columns = Object.keys(COLUMNS[table]);
  const plain = (name: string): string => name.replace(/[-_]/g, "").toLowerCase();
  const sort = columns.find((column) => plain(column) === plain(values.sort ?? ""));
  const limit = all ? Infinity : values.limit;
  if (values.sort !== undefined && sort === undefined) {
    throw invalidInput(
      `--sort: ${table} have no column ${quote(values.sort)}`,
      `Use one of: ${columns.map(flagName).join(", ")}.`,
    );
  }
  return { table, filter, sort: sort as ListRequest["sort"], descending: values.reverse, offset, limit };
}

/** Prints each page as it comes, so that a million rows need no more memory than a thousand. */
export async function printListing(
  replies: readonly LocatedReply[],
  wanted: ListRequest,
  json: boolean,
): Promise<void> {
  const holders = replies.filter(({ tables }) => tables.includes(wanted.table));
  if (holders.length === 0) {
    const others = [...new Set(replies.flatMap(({ tables }) => tables))];
    throw new NatkitError(
      "not-found",
      `no running service has ${wanted.table}`,
      others.length > 0 ? `List one of: ${others.join(", ")}.` : "See what is running with: natkit status",
    );
  }
  for (const [index, service] of holders.entries()) {
    const [request, first] = await openListing(service, wanted);
    if (json) writeOut(index === 0 ? '{"services":[' : ",");
    else if (index > 0) printLine("");
    await (json ? printAsJson : printAsText)(service, request, first);
  }
  if (json) printLine("]}");
}

/** Returns the request within what can be sorted, and its first page. Throws if that leaves out rows. */
async function openListing(service: LocatedReply, wanted: ListRequest): Promise<[ListRequest, Page]> {
  const limit = Math.min(wanted.limit, wanted.sort ? DEEPEST_SORT - (wanted.offset ?? 0) : Infinity);
  if (limit > 0) {
    const first = await listTable(service, { ...wanted, limit: Math.min(limit, LONGEST_PAGE) });
    if (limit === wanted.limit || (first.matched ?? 0) <= DEEPEST_SORT) return [{ ...wanted, limit }, first];
  }
  throw invalidInput(
    `--sort orders only the first ${DEEPEST_SORT} rows`,
    "Add a --filter or a --limit, or drop --sort.",
  );
}

async function* pagesFrom(
  page: Page,
  service: LocatedReply,
  request: ListRequest,
): AsyncGenerator<Page["rows"]> {
  for (let left = request.limit;;) {
    if (page.rows.length > 0) yield page.rows;
    if ((left -= page.rows.length) <= 0 || page.next === undefined) return;
    page = await listTable(service, { ...request, cursor: page.next, limit: Math.min(left, LONGEST_PAGE) });
  }
}

async function printAsJson(service: LocatedReply, request: ListRequest, first: Page): Promise<void> {
  const { kind, name, pid } = service.status;
  const head = { kind, name, pid, table: request.table, total: first.total, matched: first.matched };
  writeOut(`${JSON.stringify(head).slice(0, -1)},"rows":[`);
  let separator = "";
  for await (const rows of pagesFrom(first, service, request)) {
    writeOut(separator + JSON.stringify(rows).slice(1, -1));
    separator = ",";
  }
  writeOut("]}");
}

async function printAsText(service: LocatedReply, request: ListRequest, first: Page): Promise<void> {
  const { kind, name, pid } = service.status;
  const { table, filter, offset = 0 } = request;
  const { total, matched = total } = first;
  const paint = painterFor(STDOUT);
  const title = paint("bold", printable(`${kind} ${name}`));
  printLine(`${title}  pid ${pid}, ${table}: ${total}${filter ? `, matching: ${matched}` : ""}`);
  const layout = new Layout(table);
  let shown = 0;
  for await (const rows of pagesFrom(first, service, request)) {
    const lines = layout.format(rows);
    if (shown === 0) printLine(paint("dim", layout.header()));
    printLine(lines.join("\n"));
    shown += rows.length;
  }
  if (shown >= request.limit && offset + shown < matched) {
    printLine(`  ${matched - offset - shown} more: use --offset ${offset + shown}, or --all`);
  }
}

/** Columns that widen as pages need it. */
export class Layout {
  readonly #columns: { key: string; type: ColumnType; width: number }[];

  constructor(table: TableName) {
    this.#columns = Object.entries(COLUMNS[table]).map(([key, type]) => ({
      key,
      type,
      width: flagName(key).length,
    }));
  }

  header(): string {
    return this.#line(this.#columns.map(({ key }) => flagName(key)));
  }

  format(rows: readonly object[]): string[] {
    return rows.map((row) =>
      this.#columns.map((column) => {
        const cell = printable([(row as Record<string, unknown>)[column.key]].flat().join(",")) || "-";
        column.width = Math.max(column.width, cell.length);
        return cell;
      })
    ).map((cells) => this.#line(cells));
  }

  #line(cells: readonly string[]): string {
    return this.#columns.map(({ type, width }, index) =>
      `  ${type === "number" ? cells[index].padStart(width) : cells[index].padEnd(width)}`
    ).join("").trimEnd();
  }
}
