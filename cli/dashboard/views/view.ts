import type { ServiceStatus } from "../../../lib/service/control_protocol.ts";
import { grouped } from "../draw/format.ts";
import type { Watched } from "../model/history.ts";

export interface Health {
  readonly level: "good" | "quiet" | "doubtful" | "bad";
  /** A word or two. */
  readonly state: string;
  readonly reason: string;
  readonly advice?: string;
}

/** Something to graph: the sum of some counters. */
export interface Flow {
  readonly title: string;
  /** What `counts` count, in the plural. */
  readonly noun: string;
  readonly counts: readonly string[];
  readonly bytes?: readonly string[];
}

export interface Gauge {
  readonly label: string;
  /** It is full from 1. */
  readonly share: number;
  readonly text: string;
  /** Whether a high share is a danger. */
  readonly isCapacity: boolean;
}

/** A gauge of how full something is, or none if the status lacks its figures. */
export function fullness(label: string, used: unknown, capacity: unknown): Gauge[] {
  if (typeof used !== "number" || typeof capacity !== "number" || capacity === 0) return [];
  return [{
    label,
    share: used / capacity,
    text: `${grouped(used)} of ${grouped(capacity)}`,
    isCapacity: true,
  }];
}

/** What is particular to a kind of service. Its details, counters, tables and events need no description. */
export interface View {
  /** For its tab. By default, the kind. */
  label?(status: ServiceStatus): string;
  flows(status: ServiceStatus): Flow[];
  /** Whether its first two flows answer each other, so that one without the other is suspect. */
  readonly isTwoWay?: boolean;
  /** Matches the counters of what it drops or refuses. */
  readonly faults: RegExp;
  readonly faultsTitle: string;
  /** Those that a healthy service has too, now and then. */
  readonly routineFaults?: readonly string[];
  /** What to do about the others. */
  readonly advice?: string;
  /** A state in which it cannot serve, whatever its counters say. */
  trouble?(status: ServiceStatus): Health | undefined;
  /** What it holds, in a few words. */
  load?(status: ServiceStatus): string;
  gauges?(service: Watched): Gauge[];
}
