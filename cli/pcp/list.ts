import { MappingStore } from "../../lib/pcp/client/store.ts";
import { configureLogging } from "../framework/logging.ts";
import { printJson, printLine, writeErr } from "../framework/output.ts";
import { formatMapping, grantedReport } from "./report.ts";

export async function runList(json: boolean): Promise<void> {
  configureLogging(false);
  const stored = await MappingStore.use((store) => store.mappings);
  const mappings = stored
    .map((mapping) => grantedReport(mapping, Math.ceil((mapping.expiresAt - Date.now()) / 1000)))
    .filter(({ portCount, lifetime }) => portCount > 0 && lifetime > 0);
  if (json) return printJson({ mappings });
  for (const mapping of mappings) printLine(formatMapping(mapping));
  if (mappings.length === 0) writeErr("No mappings.\n");
}
