// What the services' listings share: the checks of a request, paging, and a pace that leaves the CPU to traffic.
import { setTimeout as sleep } from "node:timers/promises";
import {
  DEEPEST_SORT,
  type ListRequest,
  LONGEST_FILTER,
  LONGEST_PAGE,
  type Page,
} from "./control_protocol.ts";
import { parseFilter, type Term, tryParsePlace } from "./row_filter.ts";
import { COLUMNS, type ColumnType, type Rows, TABLE_NAMES, type TableName } from "./tables.ts";

export type Lister<Table extends TableName> = (
  request: ListRequest<Table>,
  pace: Pace,
) => Promise<Page<Table>>;
export type Tables = { readonly [Table in TableName]?: Lister<Table> };

const WORK_MS = 1;
const REST_PER_WORK = 3;
/** A longer stretch was a pause of the whole process, and resting for it would outlast the client's patience. */
const LONGEST_WORK_MS = 100;

/** Common to all listings, so that many at once take no more of a core than one. */
let restUntil = 0;

export class Pace {
  readonly #signal: AbortSignal | undefined;
  #since = performance.now();

  constructor(signal?: AbortSignal) {
    this.#signal = signal;
  }

  /** Await it between short stretches of work. It rejects once nobody waits for the result. */
  async rest(): Promise<void> {
    const now = performance.now();
    if (now - this.#since < WORK_MS) return;
    restUntil = Math.max(restUntil, now) + Math.min(now - this.#since, LONGEST_WORK_MS) * REST_PER_WORK;
    await sleep(restUntil - now);
    this.#signal?.throwIfAborted();
    this.#since = performance.now();
  }
}

export function tableNames(tables: Tables = {}): TableName[] {
  return TABLE_NAMES.filter((name) => tables[name] !== undefined);
}

/** Answers a request as it came from a client. */
export function answerListing(tables: Tables, asked: Record<string, unknown>, pace: Pace): Promise<Page> {
  const { filter = "", sort, descending = false, offset = 0, cursor = 0, limit } = asked;
  const table = tableNames(tables).find((name) => name === asked.table);
  if (table === undefined) throw new Error("it has no such table");
  const isCount = (value: unknown): value is number => Number.isSafeInteger(value) && Number(value) >= 0;
  if (!isCount(limit) || limit < 1 || limit > LONGEST_PAGE) {
    throw new Error(`the limit must be from 1 to ${LONGEST_PAGE}`);
  }
  if (!isCount(offset) || !isCount(cursor)) throw new Error("an offset or cursor must be a whole number");
  if (typeof filter !== "string" || filter.length > LONGEST_FILTER) {
    throw new Error(`the filter must be text of up to ${LONGEST_FILTER} characters`);
  }
  if (typeof descending !== "boolean") throw new Error("descending must be true or false");
  if (sort !== undefined) {
    if (!Object.keys(COLUMNS[table]).some((column) => column === sort)) {
      throw new Error("it has no such column");
    }
    if ((cursor || offset) + limit > DEEPEST_SORT) {
      throw new Error(`only the first ${DEEPEST_SORT} rows are sorted`);
    }
  }
  return (tables[table] as Lister<TableName>)(asked as unknown as ListRequest, pace);
}

/** A row's place in an order. The parts are compared one after another. */
export type Rank = readonly (number | string)[];

export function compareRanks(one: Rank, other: Rank): number {
  for (let part = 0; part < one.length; part++) {
    if (one[part] !== other[part]) return one[part] < other[part] ? -1 : 1;
  }
  return 0;
}

const STRETCH = 128;

/** A lister for a table that is small enough to be read whole. */
export function listerOf<Table extends TableName>(
  read: (pace: Pace) => Promise<readonly Rows[Table][]> | readonly Rows[Table][],
): Lister<Table> {
  return async (request, pace) => await pageOf(await read(pace), (row) => row, request, pace);
}

/** Without a filter or an order, only the items of the page are made into rows. */
export async function pageOf<Table extends TableName, Item>(
  items: readonly Item[],
  rowOf: (item: Item) => Rows[Table],
  { table, filter, sort, descending, offset = 0, cursor = offset, limit }: ListRequest<Table>,
  pace: Pace,
): Promise<Page<Table>> {
  const types: Readonly<Record<string, ColumnType>> = COLUMNS[table];
  const terms = parseFilter(filter);
  let chosen = items;
  if (terms.length > 0 || sort !== undefined) {
    const found: { item: Item; rank: Rank }[] = [];
    for (const [index, item] of items.entries()) {
      if (index % STRETCH === 0) await pace.rest();
      const row = rowOf(item);
      const isMatch = terms.every((term) =>
        Object.entries(row).some(([column, cell]) => matches(term, types[column], cell))
      );
      if (isMatch) found.push({ item, rank: sort === undefined ? [] : rankOf(types[sort], row[sort]) });
    }
    chosen = found.sort((a, b) => compareRanks(a.rank, b.rank)).map(({ item }) => item);
  }
  const end = cursor + limit;
  return {
    rows: (descending ? chosen.toReversed() : chosen).slice(cursor, end).map(rowOf),
    total: items.length,
    matched: chosen.length,
    next: end < chosen.length ? end : undefined,
  };
}

function matches(term: Term, type: ColumnType, cell: unknown): boolean {
  if (type === "number" || cell === null) return false;
  return [cell].flat().map(String).some((text) => {
    const place = type === "address" ? tryParsePlace(text) : undefined;
    if (place === undefined) return term.matchesText(text);
    const { words, port } = place;
    return term.matchesAddress(words[0], words[1], words[2], words[3], port);
  });
}

function rankOf(type: ColumnType, cell: unknown): Rank {
  if (type === "number") return [cell === null ? Infinity : Number(cell)];
  const text = String([cell].flat()[0] ?? "");
  if (type === "text") return [text.toLowerCase()];
  const place = tryParsePlace(text);
  return place ? [...new Uint32Array(place.words), place.port] : [-1];
}
