import type { Address } from "../../ip/endpoint.ts";
import type { Identity } from "../../os/dtls_context.ts";
import type { ServerConfig } from "../server/config.ts";
import type { RelayHome } from "../server/relay_ports.ts";
import type { QuotaLimits } from "./quotas.ts";
import type { RedisAddress } from "./redis_address.ts";
import type { StreamPolicy } from "./stream_link.ts";

/** The validated settings of a TURN server. */
export interface TurnPlan {
  readonly config: ServerConfig;
  readonly quotas: QuotaLimits;
  /** Bytes a second for all allocations together; 0 for no limit. */
  readonly bpsCapacity: number;
  readonly idleTimeoutMs: number;
  readonly isVerbose: boolean;
  readonly plainUdp: boolean;
  readonly dtls: Identity | undefined;
  readonly streams: StreamPolicy;

  // The rest is used at the start only.
  /** The listening and relay addresses that the user gave. */
  readonly named: readonly Address[];
  /** Where to listen and relay on a host with these addresses. */
  placesOn(host: readonly Address[]): { listening: readonly Address[]; homes: readonly RelayHome[] };
  readonly ports: readonly number[];
  readonly minPort: number;
  readonly maxPort: number;
  readonly datapath: "batched" | "portable";
  readonly workers: number;
  readonly userDatabase: RedisAddress | undefined;
  readonly statisticsDatabase: RedisAddress | undefined;
  /** The settings that the rest was made from, as text by name, to tell whether a reload changes any. */
  readonly fixedSettings: Readonly<Record<string, string>>;
}

/** Settings as text, to tell whether they have changed. */
export function comparableText(settings: unknown): string {
  return JSON.stringify(settings ?? null, (_, value) => typeof value === "bigint" ? `${value}n` : value);
}
