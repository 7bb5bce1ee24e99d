import { viewOf } from "../views/index.ts";
import { capitalized } from "./columns.ts";
import type { Watched } from "./history.ts";
import type { Readings } from "./monitor.ts";
import {
  counterSheet,
  detailSheet,
  eventSheet,
  faultSheet,
  type Query,
  type Sheet,
  tableSheet,
} from "./sheets.ts";

export type Page =
  & { readonly title: string }
  & (
    | { readonly kind: "services" }
    | { readonly kind: "diagnosis" }
    | { readonly kind: "summary"; readonly service: Watched }
    | { readonly kind: "sheet"; sheet(query: Query): Sheet }
  );

export const DIAGNOSIS_TITLE = "NAT diagnosis";

/** The pages of a service's tab, or without one those of the overview. */
export function pagesOf(readings: Readings, service: Watched | undefined): Page[] {
  const sheet = (title: string, sheet: (query: Query) => Sheet): Page => ({ kind: "sheet", title, sheet });
  if (service === undefined) {
    return [
      { kind: "services", title: "Services" },
      sheet("Events", (query) => eventSheet(readings.services, query)),
      { kind: "diagnosis", title: DIAGNOSIS_TITLE },
    ];
  }
  const { status, tables } = service.snapshot;
  return [
    { kind: "summary", title: "Summary", service },
    sheet(viewOf(status).faultsTitle.split(" ")[0], (query) => faultSheet(service, query)),
    ...tables.map((table) => sheet(capitalized(table), () => tableSheet(readings, service, table))),
    sheet("Details", (query) => detailSheet(service, query)),
    sheet("Counters", (query) => counterSheet(service, query)),
    sheet("Events", (query) => eventSheet([service], query)),
  ];
}
