import { type Address, type Endpoint, formatEndpoint } from "../../ip/endpoint.ts";
import { formatPrefix } from "../../ip/prefix.ts";
import { TCP } from "../../ip/protocol.ts";
import type { MappingRow } from "../../service/tables.ts";
import type { Forward, RemoteFilter } from "../backend/backend.ts";

/** The two ends of a request, between which later news of its mapping is sent too. */
export interface Path {
  readonly client: Endpoint;
  readonly server: Address;
  /** Who the client proved to be, and so the owner of its mapping. */
  readonly user?: string;
}

/** Times are in milliseconds, on the clock that the server is driven by. */
export interface Mapping extends Forward {
  readonly kind: "MAP" | "PEER" | "NAT-PMP" | "static";
  /** Empty for the kinds that have none. */
  readonly nonce: Uint8Array;
  /** The client wants this external port or none. */
  readonly isExact: boolean;
  external: Endpoint;
  filters: readonly RemoteFilter[];
  expires: number;
  path: Path;
}

/** Where mappings are kept from one run to the next. A method that throws has changed nothing. */
export interface MappingStore {
  /** Adds them, or replaces their earlier versions. */
  save(mappings: readonly Mapping[], now: number): void;
  forget(mappings: readonly Mapping[]): void;
  saveEpochStart(time: number): void;
}

export function secondsLeft({ expires }: Mapping, now: number): number {
  return Math.min(0xffffffff, Math.max(1, Math.floor((expires - now) / 1000 + 1e-6)));
}

const formatFilter = ({ prefix, port }: RemoteFilter): string =>
  formatPrefix(prefix) + (port ? `:${port}` : "");

/** For listings, with all but the nonce. */
export function rowOf(mapping: Mapping, now: number): MappingRow {
  const { kind, protocol, internal, external, portCount, remote, filters } = mapping;
  return {
    kind,
    protocol: protocol === TCP ? "tcp" : "udp",
    internal: formatEndpoint(internal),
    external: formatEndpoint(external),
    portCount,
    remotes: remote ? [formatEndpoint(remote)] : filters.map(formatFilter),
    secondsLeft: kind === "static" ? null : secondsLeft(mapping, now),
    user: mapping.path.user ?? null,
    description: null,
  };
}
