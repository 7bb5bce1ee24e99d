// Pages of a table of records that packet workers are changing. The search takes no lock, since a record that it
// misreads is checked again: the lock is held only to copy one record of the page at a time.
import { lock, unlock } from "../../base/shared_memory.ts";
import type { Records } from "../../base/shared_records.ts";
import type { ListRequest, Page } from "../../service/control_protocol.ts";
import { compareRanks, type Pace } from "../../service/listing.ts";
import { parseFilter, type Term } from "../../service/row_filter.ts";
import type { Column, Rows, TableName } from "../../service/tables.ts";

/** Reads the record that starts at `at`. */
export type Reader<Value> = (words: Int32Array, at: number) => Value;

export interface RecordColumn<Cell> {
  readonly cell: Reader<Cell>;
  /** The parts of its place in the order. */
  readonly ranks: readonly Reader<number>[];
  test?(term: Term): Reader<boolean> | undefined;
}

export type RecordColumns<Table extends TableName> = {
  readonly [Name in Column<Table>]: RecordColumn<Rows[Table][Name]>;
};

export interface LiveRecords {
  readonly records: Records;
  /** The table's lock. */
  readonly control: Int32Array;
}

const STRETCH = 2048;

/** Calls `visit` for each record in use, from the `first`, until it returns false. */
export async function visitRecords(
  records: Records,
  pace: Pace,
  visit: (record: number) => boolean | void,
  isBackward = false,
  first = isBackward ? Infinity : 1,
): Promise<void> {
  const { width, last } = records;
  const step = isBackward ? -width : width;
  let record = isBackward ? Math.min(last, first * width) : Math.max(1, first) * width;
  const visitStretch = (): boolean => {
    for (let left = STRETCH; left > 0; left--, record += step) {
      if (record < width || record > last || (records.isInUse(record) && visit(record) === false)) {
        return false;
      }
    }
    return true;
  };
  while (visitStretch()) await pace.rest();
}

export async function searchRecords<Table extends TableName>(
  { records, control }: LiveRecords,
  columns: RecordColumns<Table>,
  request: ListRequest<Table>,
  pace: Pace,
): Promise<Page<Table>> {
  const named: [string, RecordColumn<unknown>][] = Object.entries(columns);
  const tests = parseFilter(request.filter).map((term) =>
    named.flatMap(([, column]) => column.test?.(term) ?? [])
  );
  const isMatch: Reader<boolean> = (words, at) => {
    for (let term = 0; term < tests.length; term++) {
      const either = tests[term];
      let column = 0;
      while (column < either.length && !either[column](words, at)) column++;
      if (column === either.length) return false;
    }
    return true;
  };
  const { chosen, ...place } = request.sort === undefined
    ? await chooseInOrder(records, isMatch, tests.length > 0, request, pace)
    : await chooseSorted(records, isMatch, columns[request.sort].ranks, request, pace);

  const rows: Rows[Table][] = [];
  for (const record of chosen) {
    lock(control);
    const copy = records.isInUse(record) ? records.words.slice(record, record + records.width) : undefined;
    unlock(control);
    if (copy === undefined || !isMatch(copy, 0)) continue;
    rows.push(
      Object.fromEntries(named.map(([name, { cell }]) => [name, cell(copy, 0)])) as unknown as Rows[Table],
    );
    await pace.rest();
  }
  return { rows, total: records.count, ...place };
}

type Choice = Pick<Page, "matched" | "next"> & { readonly chosen: readonly number[] };
type Range = Omit<ListRequest, "table" | "sort">;

/** The cursor is a record's number, so rows that come and go before it shift nothing. */
async function chooseInOrder(
  records: Records,
  isMatch: Reader<boolean>,
  isFiltered: boolean,
  { descending, cursor, offset = 0, limit }: Range,
  pace: Pace,
): Promise<Choice> {
  const chosen: number[] = [];
  const skipped = cursor === undefined ? offset : 0;
  const countsAll = isFiltered && cursor === undefined;
  let seen = 0;
  await visitRecords(
    records,
    pace,
    (record) => {
      if (isMatch(records.words, record) && seen++ >= skipped && chosen.length <= limit) chosen.push(record);
      return countsAll || chosen.length <= limit;
    },
    descending,
    cursor,
  );
  return {
    chosen: chosen.slice(0, limit),
    matched: countsAll ? seen : isFiltered ? undefined : records.count,
    next: chosen.length > limit ? chosen[limit] / records.width : undefined,
  };
}

/** Keeps only the records that may yet be among the first. */
async function chooseSorted(
  records: Records,
  isMatch: Reader<boolean>,
  ranks: readonly Reader<number>[],
  { descending, offset = 0, cursor = offset, limit }: Range,
  pace: Pace,
): Promise<Choice> {
  const { words } = records;
  const [end, sign] = [cursor + limit, descending ? -1 : 1];
  const best: { record: number; rank: number[] }[] = [];
  let bar: number[] | undefined;
  let matched = 0;
  const narrow = (): void => {
    best.sort((a, b) => compareRanks(a.rank, b.rank)).splice(end);
    bar = best.at(end - 1)?.rank;
  };
  const clearsBar = (record: number): boolean => {
    if (bar === undefined) return true;
    for (let part = 0; part < ranks.length; part++) {
      const rank = sign * ranks[part](words, record);
      if (rank !== bar[part]) return rank < bar[part];
    }
    return false;
  };
  // Later records tend to rank higher, so going backward for a descending order sets the bar early.
  await visitRecords(records, pace, (record) => {
    if (!isMatch(words, record)) return;
    matched++;
    if (!clearsBar(record)) return;
    if (best.push({ record, rank: ranks.map((rank) => sign * rank(words, record)) }) >= 2 * end) narrow();
  }, descending);
  narrow();
  return {
    chosen: best.slice(cursor).map(({ record }) => record),
    matched,
    next: end < matched ? end : undefined,
  };
}
