// The allocations of all threads, and their sums by account.
import { listerOf, type Pace, type Tables } from "../../service/listing.ts";
import type { UserRow } from "../../service/tables.ts";
import { LISTED_AT_ONCE, type ListedAllocation } from "../server/listing.ts";

export interface AllocationSource {
  listAllocations(afterId: number): Promise<ListedAllocation[]> | ListedAllocation[];
}

export function turnTables(threads: readonly AllocationSource[]): Tables {
  return {
    allocations: listerOf<"allocations">(async (pace) =>
      (await collect(threads, pace)).map(({ row }) => row)
    ),
    users: listerOf<"users">(async (pace) => sumByAccount(await collect(threads, pace))),
  };
}

async function collect(threads: readonly AllocationSource[], pace: Pace): Promise<ListedAllocation[]> {
  const all: ListedAllocation[] = [];
  for (const thread of threads) {
    let some: ListedAllocation[] = [];
    do {
      // The wait counts as work, since it is the worker's.
      all.push(...some = await thread.listAllocations(some.at(-1)?.row.id ?? 0));
      await pace.rest();
    } while (some.length === LISTED_AT_ONCE);
  }
  return all;
}

function sumByAccount(all: readonly ListedAllocation[]): UserRow[] {
  return Array.from(Map.groupBy(all, ({ account }) => account), ([user, own]) => ({
    user,
    allocations: own.length,
    bytesToPeers: own.reduce((sum, { row }) => sum + row.bytesToPeers, 0),
    bytesToClient: own.reduce((sum, { row }) => sum + row.bytesToClient, 0),
  })).sort((a, b) => b.allocations - a.allocations);
}
