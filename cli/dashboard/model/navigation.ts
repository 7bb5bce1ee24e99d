// Where the user is, and what each key does to that.
import { LONGEST_FILTER } from "../../../lib/service/control_protocol.ts";
import { clamp } from "../draw/area.ts";
import type { GridColumn, Order } from "../draw/grid.ts";
import type { Watched } from "./history.ts";
import type { Readings } from "./monitor.ts";
import { DIAGNOSIS_TITLE, type Page, pagesOf } from "./pages.ts";
import type { Query } from "./sheets.ts";

export interface Place extends Query {
  /** Absent on the overview. */
  readonly serviceId?: string;
  /** Absent on a tab's first page. */
  readonly pageTitle?: string;
  /** The selected row or service, and the first row on the screen. */
  readonly cursor: number;
  readonly top: number;
  readonly mode: "browsing" | "filtering" | "help";
}

export const START: Place = { filter: "", cursor: 0, top: 0, mode: "browsing" };

export interface Location {
  readonly service: Watched | undefined;
  readonly pages: readonly Page[];
  readonly page: Page;
}

/** A service or page that has gone gives way to the first. */
export function locate({ serviceId, pageTitle }: Place, readings: Readings): Location {
  const service = readings.services.find(({ id }) => id === serviceId);
  const pages = pagesOf(readings, service);
  return { service, pages, page: pages.find(({ title }) => title === pageTitle) ?? pages[0] };
}

/** What there is to scroll through. */
export interface Extent {
  readonly rows: number;
  readonly visible: number;
}

/** Keeps the cursor on a row, and on the screen. */
export function settle(place: Place, { rows, visible }: Extent): Place {
  const cursor = clamp(place.cursor, 0, rows - 1);
  return { ...place, cursor, top: clamp(clamp(place.top, cursor - visible + 1, cursor), 0, rows - visible) };
}

export type Command = "quit" | "suspend" | "pause" | "forget" | "diagnose";

const COMMANDS = new Map<string, Command>([["q", "quit"], ["p", "pause"], [" ", "pause"], ["x", "forget"]]);
const ALIASES = new Map([["k", "up"], ["j", "down"], ["h", "left"], ["l", "right"], ["g", "home"], [
  "G",
  "end",
]]);

/** A key is a character, or a name such as `pageUp` or `ctrl-c`. */
export function press(place: Place, key: string, readings: Readings, extent: Extent): [Place, Command?] {
  if (key === "ctrl-c") return [place, "quit"];
  if (key === "ctrl-z") return [place, "suspend"];
  if (place.mode === "filtering") return [edit(place, key)];
  if (place.mode === "help" && key !== "q") return [{ ...place, mode: "browsing" }];
  if (key === "d") return [{ ...START, pageTitle: DIAGNOSIS_TITLE }, "diagnose"];
  const command = COMMANDS.get(key);
  return command
    ? [place, command]
    : [browse(settle(place, extent), ALIASES.get(key) ?? key, readings, extent)];
}

function edit(place: Place, key: string): Place {
  const filtered = (filter: string): Place => ({ ...place, filter, cursor: 0, top: 0 });
  if (key === "enter") return { ...place, mode: "browsing" };
  if (key === "escape") return { ...filtered(""), mode: "browsing" };
  if (key === "backspace") return filtered([...place.filter].slice(0, -1).join(""));
  if (key === "ctrl-u") return filtered("");
  return [...key].length === 1 && (place.filter + key).length <= LONGEST_FILTER
    ? filtered(place.filter + key)
    : place;
}

function browse(place: Place, key: string, readings: Readings, extent: Extent): Place {
  const { service, pages, page } = locate(place, readings);
  const tabs = [undefined, ...readings.services];
  const toTab = (index: number): Place => ({ ...START, serviceId: tabs.at(index % tabs.length)?.id });
  const toPage = (step: number): Place => ({
    ...START,
    serviceId: service?.id,
    pageTitle: pages.at((pages.indexOf(page) + step) % pages.length)?.title,
  });
  const move = (rows: number): Place => settle({ ...place, cursor: place.cursor + rows }, extent);
  const columns = page.kind === "sheet" ? page.sheet(place).columns : undefined;
  const sorted = (order: Order | undefined): Place => ({ ...place, order, cursor: 0, top: 0 });

  if (/^[1-9]$/.test(key)) return Number(key) <= tabs.length ? toTab(Number(key) - 1) : place;
  switch (key) {
    case "tab":
    case "backTab":
      return toTab(tabs.indexOf(service) + (key === "tab" ? 1 : -1));
    case "left":
    case "right":
      return toPage(key === "right" ? 1 : -1);
    case "up":
    case "down":
      return move(key === "down" ? 1 : -1);
    case "pageUp":
    case "pageDown":
      return move(key === "pageDown" ? extent.visible : -extent.visible);
    case "home":
    case "end":
      return move(key === "end" ? extent.rows : -extent.rows);
    case "enter":
      return page.kind === "services" ? toTab(place.cursor + 1) : place;
    case "escape":
      return place.filter === "" ? START : { ...place, filter: "" };
    case "?":
      return { ...place, mode: "help" };
    case "/":
      return columns ? { ...place, mode: "filtering" } : place;
    case "s":
      return columns ? sorted(nextOrder(columns, place.order)) : place;
    case "r":
      return columns ? sorted(reversed(place.order ?? nextOrder(columns, undefined))) : place;
    default:
      return place;
  }
}

/** After the last column comes the table's own order again. */
function nextOrder(columns: readonly GridColumn[], order: Order | undefined): Order | undefined {
  const next = columns.at(columns.findIndex(({ key }) => key === order?.key) + 1);
  return next && { key: next.key, descending: next.isNumber ?? false };
}

function reversed(order: Order | undefined): Order | undefined {
  return order && { ...order, descending: !order.descending };
}
