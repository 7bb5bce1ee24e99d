// How the columns of each table are shown.
import { COLUMNS, type TableName } from "../../../lib/service/tables.ts";
import { brief, countdown, grouped, measure, plain, timeOfDay } from "../draw/format.ts";
import type { GridColumn } from "../draw/grid.ts";
import type { Style } from "../draw/line.ts";

const ENDING_SECONDS = 10;

function column(key: string, title: string, more: Partial<GridColumn> = {}): GridColumn {
  return { key, title, text: (row) => plain(row[key]), ...more };
}

function figure(key: string, title: string, format: (value: number) => string, isMinor = false): GridColumn {
  const text: GridColumn["text"] = ({ [key]: value }) => typeof value === "number" ? format(value) : "-";
  return { key, title, text, isMinor, isNumber: true };
}

const bits = (value: number): string => measure(value, "bit/s");
const bytes = (value: number): string => measure(value, "B");
const rate = (value: number): string => value > 0 ? `${brief(value)}/s` : "-";

/** The columns that need more than their name. */
const SPECIAL = new Map([
  column("protocol", "Proto"),
  column("state", "State", { isMinor: true }),
  column("transport", "Over", { isMinor: true }),
  column("remotes", "Remotes", { isMinor: true }),
  column("description", "Description", { isProse: true }),
  column("site", "Site", { isMinor: true }),
  figure("psid", "PSID", String),
  figure("psidLength", "Bits", String, true),
  figure("offset", "Offset", String, true),
  figure("id", "Id", String, true),
  figure("firstPort", "First port", String),
  figure("lastPort", "Last port", String),
  figure("portCount", "Ports", grouped, true),
  figure("permissions", "Perms", grouped, true),
  figure("channels", "Chans", grouped, true),
  figure("bytesToPeers", "To peers", bytes),
  figure("bytesToClient", "To client", bytes),
  figure("bitsPerSecond", "Total", bits),
  figure("sentBitsPerSecond", "Sent", bits, true),
  figure("receivedBitsPerSecond", "Received", bits, true),
  figure("packetsPerSecond", "Packets", rate),
  column("secondsLeft", "Left", {
    isNumber: true,
    text: ({ secondsLeft }) => typeof secondsLeft === "number" ? countdown(secondsLeft) : "no end",
    style: ({ secondsLeft }) => Number(secondsLeft ?? Infinity) <= ENDING_SECONDS ? "yellow" : undefined,
  }),
].map((each) => [each.key, each]));

export function capitalized(name: string): string {
  return name[0].toUpperCase() + name.slice(1);
}

export function columnsOf(table: TableName): GridColumn[] {
  // A lease's client is a long number, which says less than its addresses.
  const isMinor = (key: string): boolean => table === "leases" && key === "client";
  return Object.entries(COLUMNS[table]).map(([key, type]) =>
    SPECIAL.get(key) ??
      (type === "number"
        ? figure(key, capitalized(key), grouped)
        : column(key, capitalized(key), { isMinor: isMinor(key) }))
  );
}

export const COUNTER_COLUMNS: readonly GridColumn[] = [
  column("name", "Counter"),
  figure("rate", "Now", rate),
  figure("total", "Total", grouped),
  column("explanation", "Meaning", { isProse: true }),
];

export const FAULT_COLUMNS: readonly GridColumn[] = [
  { ...figure("rate", "Now", rate), style: (row) => Number(row.rate) > 0 ? "red" : "dim" },
  figure("total", "Total", grouped),
  column("explanation", "Why", { isProse: true }),
  column("name", "Counter", { isMinor: true, style: () => "dim" }),
];

export const DETAIL_COLUMNS: readonly GridColumn[] = [
  column("name", "Key"),
  column("value", "Value", { isProse: true }),
];

const LEVEL_STYLES: Readonly<Record<string, Style>> = { info: "dim", warning: "yellow", error: "red" };

export const EVENT_COLUMNS: readonly GridColumn[] = [
  column("epochMs", "Time", { text: ({ epochMs }) => timeOfDay(Number(epochMs)), style: () => "dim" }),
  column("service", "Service"),
  column("level", "Level", { style: ({ level }) => LEVEL_STYLES[String(level)] }),
  column("text", "Event", { isProse: true }),
];
