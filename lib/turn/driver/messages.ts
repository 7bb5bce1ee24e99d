// What passes between the main thread and a UDP worker.
import type { OrphanedSocket } from "../../os/orphaned_sockets.ts";
import type { AllocationEvent } from "../server/environment.ts";
import type { ListedAllocation } from "../server/listing.ts";
import type { ShardSettings } from "./shard.ts";

export interface Station {
  readonly nonceSecret: Uint8Array;
  readonly thread: number;
  readonly counts: Float64Array;
  readonly settings: ShardSettings;
  readonly wakeup: number;
  /** How many orders have been posted. A worker that has seen fewer goes back to its event loop. */
  readonly posted: Int32Array;
  readonly lastId: number | undefined;
  /** The listeners of the worker that this one replaces, for it to close. */
  readonly inherited: readonly OrphanedSocket[];
}

export type Order =
  | { readonly kind: "configure"; readonly settings: ShardSettings }
  | { readonly kind: "answer"; readonly question: number; readonly value?: unknown; readonly failed?: true }
  | { readonly kind: "list"; readonly afterId: number }
  | { readonly kind: "stop" };

export type Question =
  | { readonly kind: "findKey"; readonly username: string }
  | { readonly kind: "admit"; readonly id: number; readonly account: string; readonly forced: boolean };

export type Report =
  | Question & { readonly question: number }
  | { readonly kind: "release"; readonly id: number }
  | { readonly kind: "event"; readonly event: AllocationEvent }
  | { readonly kind: "listed"; readonly allocations: ListedAllocation[] }
  | { readonly kind: "bug"; readonly text: string }
  | { readonly kind: "serving"; readonly epoll: number }
  | { readonly kind: "stopped" };

/** Milliseconds that never go back. Threads count from different origins. */
export function sharedClock(): number {
  return performance.timeOrigin + performance.now();
}
