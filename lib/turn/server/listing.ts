import { formatEndpoint } from "../../ip/endpoint.ts";
import type { AllocationRow } from "../../service/tables.ts";
import type { Allocation } from "./allocation.ts";
import type { State } from "./state.ts";

export interface ListedAllocation {
  readonly account: string;
  readonly row: AllocationRow;
}

/** Few enough that relaying hardly waits. */
export const LISTED_AT_ONCE = 128;

/** The next allocations after the one with this id. */
export function listAllocations({ allocations, env }: State, afterId: number): ListedAllocation[] {
  const next: Allocation[] = [];
  // An allocation joins the set once it has its relays, so the set is only roughly in the order of ids.
  for (const allocation of allocations) {
    if (allocation.id <= afterId || allocation.id > (next[LISTED_AT_ONCE - 1]?.id ?? Infinity)) continue;
    next.splice(next.findLastIndex(({ id }) => id < allocation.id) + 1, 0, allocation);
    next.length = Math.min(next.length, LISTED_AT_ONCE);
  }
  return next.map((
    { id, user, link, transport, relays, permissions, channelsByNumber, toPeers, toClient },
  ) => ({
    account: user.account,
    row: {
      id,
      user: user.username,
      transport,
      client: formatEndpoint(link.client),
      relayed: relays.map(({ external }) => formatEndpoint(external)),
      secondsLeft: Math.floor(Math.max(0, ...relays.map(({ expires }) => expires - env.now())) / 1000),
      permissions: permissions.size,
      channels: channelsByNumber.size,
      bytesToPeers: toPeers.bytes,
      bytesToClient: toClient.bytes,
    },
  }));
}
