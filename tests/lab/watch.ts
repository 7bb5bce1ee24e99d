// A lab's services, through their control sockets.
import { listTable, surveyServices } from "../../lib/service/control_client.ts";

export const snapshotsOf = async ({ env }) => (await surveyServices(undefined, [env.NATKIT_RUN_DIR])).replies;

/** The first page of a table, from the service of this name or else the first that has it. */
export async function rowsOf(lab, table, request = {}, name = undefined) {
  const service = (await snapshotsOf(lab)).find(({ status, tables }) =>
    tables.includes(table) && status.name === (name ?? status.name)
  );
  return (await listTable(service, { table, limit: 1000, ...request })).rows;
}
