// The control socket's protocol: the client sends one line of JSON, and the service answers with one.
import type { Column, Rows, TableName } from "./tables.ts";

export const PROTOCOL_VERSION = 1;
export const SOCKET_SUFFIX = ".sock";
export const CONTROL_TIMEOUT_MS = 10_000;

/** What every service reports. Each kind adds keys of its own. */
export interface ServiceStatus {
  readonly kind: string;
  readonly name: string;
  readonly pid: number;
  readonly uptimeSeconds: number;
  readonly counters: Readonly<Record<string, number>>;
  readonly [detail: string]: unknown;
}

export interface StatusReply {
  readonly status: ServiceStatus;
  /** A line of explanation for each counter. */
  readonly descriptions: Readonly<Record<string, string>>;
}

/** A line of the service's log. */
export interface ServiceEvent {
  /** Counts up from 1, so a reader can tell which it has seen. */
  readonly id: number;
  /** ISO 8601, in UTC. */
  readonly time: string;
  readonly level: "info" | "warning" | "error";
  readonly text: string;
}

/** All that `status`, the dashboard and the metrics know of a service, short of its tables' rows. */
export interface Snapshot extends StatusReply {
  /** The last 100, oldest first. */
  readonly events: readonly ServiceEvent[];
  /** What it can list. */
  readonly tables: readonly TableName[];
}

export const LONGEST_PAGE = 1000;
export const LONGEST_FILTER = 256;
/** With `sort`, the most that `offset` and `limit` may add up to. */
export const DEEPEST_SORT = 10_000;

export interface ListRequest<Table extends TableName = TableName> {
  readonly table: Table;
  /**
   * Words that must all match. An address, a prefix, `ADDRESS:PORT`, a port, or an address cut short after a dot
   * or colon matches the address columns. Any word matches a text column that holds it, in either letter case.
   */
  readonly filter?: string;
  /** Without it, the table's own order. */
  readonly sort?: Column<Table>;
  readonly descending?: boolean;
  /** Matching rows to pass over. */
  readonly offset?: number;
  /** Instead of `offset`, the `next` of the page before. It is quick however deep the page lies. */
  readonly cursor?: number;
  /** From 1 to `LONGEST_PAGE`. */
  readonly limit: number;
}

/** A page of a million rows takes about a millisecond, or some tenths of a second if filtered or sorted. */
export interface Page<Table extends TableName = TableName> {
  readonly rows: readonly Rows[Table][];
  /** Rows in the table. */
  readonly total: number;
  /** Rows that the filter lets through. A page that was asked for by `cursor` may lack it. */
  readonly matched?: number;
  /** Absent on the last page. */
  readonly next?: number;
}
