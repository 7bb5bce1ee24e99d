// Tables as the screen sees them, whether their rows are all here or are fetched a part at a time.
import {
  DEEPEST_SORT,
  type ListRequest,
  LONGEST_PAGE,
  type ServiceStatus,
} from "../../../lib/service/control_protocol.ts";
import type { TableName } from "../../../lib/service/tables.ts";
import { plain } from "../draw/format.ts";
import type { GridColumn, Order, Row } from "../draw/grid.ts";
import { titleOf, viewOf } from "../views/index.ts";
import {
  capitalized,
  columnsOf,
  COUNTER_COLUMNS,
  DETAIL_COLUMNS,
  EVENT_COLUMNS,
  FAULT_COLUMNS,
} from "./columns.ts";
import { counterOf, faultsOf } from "./health.ts";
import type { Watched } from "./history.ts";
import { slotOf } from "./lister.ts";
import type { Readings } from "./monitor.ts";

/** Rows are fetched in steps of this many, so that most scrolling needs no question. */
const STEP = 50;

export interface Query {
  readonly filter: string;
  readonly order?: Order;
}

export interface Sheet {
  readonly title: string;
  readonly columns: readonly GridColumn[];
  /** The rows at hand, which start at the position `first`. */
  readonly rows: readonly Row[];
  readonly first: number;
  /** How many rows can be scrolled to, how many pass the filter, and how many there are. */
  readonly reach: number;
  readonly matched: number;
  readonly total: number;
  /** What to say when there are no rows. */
  readonly absence: string;
  /** Where more rows come from. */
  readonly source?: { readonly id: string; readonly table: TableName };
}

export const NO_QUERY: Query = { filter: "" };
const NO_MATCH = "Nothing matches the filter.";

function localSheet(
  title: string,
  columns: readonly GridColumn[],
  all: readonly Row[],
  query: Query,
  absence: string,
): Sheet {
  const words = query.filter.toLowerCase().match(/\S+/g) ?? [];
  const rows = all.filter((row) =>
    words.every((word) => columns.some((column) => column.text(row).toLowerCase().includes(word)))
  );
  if (query.order) {
    const { key, descending } = query.order;
    rows.sort(({ [key]: a }, { [key]: b }) =>
      (typeof a === "number" ? a - Number(b) : String(a).localeCompare(String(b))) * (descending ? -1 : 1)
    );
  }
  const counts = { first: 0, reach: rows.length, matched: rows.length, total: all.length };
  return { title, columns, rows, ...counts, absence: all.length > 0 ? NO_MATCH : absence };
}

export function faultSheet(service: Watched, query: Query): Sheet {
  const { faultsTitle } = viewOf(service.snapshot.status);
  return localSheet(faultsTitle, FAULT_COLUMNS, faultsOf(service), query, "None so far.");
}

/** Those that are zero come last. */
export function counterSheet(service: Watched, query: Query): Sheet {
  const rows = Object.keys(service.snapshot.status.counters).map((name) => counterOf(service, name))
    .sort((a, b) => Math.sign(b.total) - Math.sign(a.total));
  return localSheet("Counters", COUNTER_COLUMNS, rows, query, "It has no counters.");
}

/** The keys of a status that are particular to the service. */
export function detailsOf(status: ServiceStatus): [string, unknown][] {
  const { kind: _kind, name: _name, uptimeSeconds: _uptime, counters: _counters, pid, ...details } = status;
  return Object.entries({ ...details, pid });
}

/** Each item of a list has a row. */
export function detailSheet({ snapshot }: Watched, query: Query): Sheet {
  const rows = detailsOf(snapshot.status).flatMap(([name, value]) =>
    (Array.isArray(value) && value.length > 0 ? value : [value]).map((item) => ({ name, value: plain(item) }))
  );
  return localSheet("Details", DETAIL_COLUMNS, rows, query, "It reports nothing.");
}

/** Newest first. */
export function eventSheet(services: readonly Watched[], query: Query): Sheet {
  const rows = services.flatMap(({ events, snapshot }) => {
    const service = titleOf(snapshot.status);
    return events.map((event) => ({ ...event, service })).reverse();
  });
  // One service's are in order already, even if the clock was set back.
  if (services.length > 1) rows.sort((a, b) => b.epochMs - a.epochMs);
  const columns = EVENT_COLUMNS.filter(({ key }) => key !== "service" || services.length > 1);
  return localSheet("Events", columns, rows, query, "Nothing has happened yet.");
}

export function tableSheet({ listings }: Readings, { id, presence }: Watched, table: TableName): Sheet {
  const { request, page, failure } = (presence === "running" && listings.get(slotOf(id, table))) || {};
  const matched = page?.matched ?? page?.total ?? 0;
  const emptiness = page && (page.total > 0 ? NO_MATCH : `No ${table} at present.`);
  return {
    title: capitalized(table),
    columns: columnsOf(table),
    rows: page?.rows.map((row) => ({ ...row })) ?? [],
    first: request?.offset ?? 0,
    reach: request?.sort ? Math.min(matched, DEEPEST_SORT) : matched,
    matched,
    total: page?.total ?? 0,
    absence: presence === "running" ? failure ?? emptiness ?? "Asking…" : "The service is not there to ask.",
    source: { id, table },
  };
}

/** Asks for `height` rows from `top`, and some around them. */
export function requestFor(
  table: TableName,
  { filter, order }: Query,
  top: number,
  height: number,
): ListRequest {
  const offset = Math.max(0, Math.floor(top / STEP) - 1) * STEP;
  const end = Math.min(Math.ceil((top + height + 1) / STEP) * STEP, order ? DEEPEST_SORT : Infinity);
  const request = {
    table,
    offset,
    limit: Math.min(end - offset, LONGEST_PAGE),
    ...filter.trim() === "" ? {} : { filter },
    ...order ? { sort: order.key, descending: order.descending } : {},
  };
  // The order's key is one of this table's columns, which its type cannot say.
  return request as ListRequest;
}
