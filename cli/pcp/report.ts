// A mapping as the client's commands print it.
import type { NoAnswer } from "../../lib/pcp/client/client.ts";
import type { Refused } from "../../lib/pcp/client/mapping.ts";
import type { MappingName, StoredMapping } from "../../lib/pcp/client/store.ts";
import { resultName } from "../../lib/pcp/wire/results.ts";
import { PROTOCOLS } from "./client_settings.ts";

export interface MappingReport {
  readonly protocol: string;
  readonly internalAddress: string;
  readonly internalPort: number;
  readonly externalAddress: string | null;
  readonly externalPort: number | null;
  readonly portCount: number;
  readonly lifetime: number;
  readonly remote: string | null;
  readonly server: string;
  readonly via: string | null;
}

export function resultOf(outcome: Omit<Refused, "lifetime"> | NoAnswer): string {
  return outcome.kind === "refused" ? resultName(outcome.result) : "NO_ANSWER";
}

/** For a mapping that does not exist, or no longer does. */
export function absentReport(
  { protocol, source, thirdParty, port, remote, server }: MappingName,
): MappingReport {
  return {
    protocol: Object.entries(PROTOCOLS).find(([, number]) => number === protocol)?.[0] ?? String(protocol),
    internalAddress: thirdParty || source,
    internalPort: port,
    externalAddress: null,
    externalPort: null,
    portCount: 0,
    lifetime: 0,
    remote: remote || null,
    server,
    via: null,
  };
}

export function grantedReport(mapping: StoredMapping, lifetime: number): MappingReport {
  const { internalPort, externalAddress, externalPort, portCount, dialect: via } = mapping;
  return { ...absentReport(mapping), internalPort, externalAddress, externalPort, portCount, lifetime, via };
}

export function formatPorts(address: string, first: number, count: number): string {
  const ports = first === 0 ? "*" : count > 1 ? `${first}-${first + count - 1}` : first;
  return `${address.includes(":") ? `[${address}]` : address}:${ports}`;
}

export function formatDialect(dialect: string | null): string {
  return dialect === "nat-pmp" ? "NAT-PMP" : "PCP";
}

export function formatMapping(report: MappingReport): string {
  const { protocol, portCount, remote, lifetime, via, server } = report;
  const outside = formatPorts(report.externalAddress ?? "", report.externalPort ?? 0, portCount);
  const inside = formatPorts(report.internalAddress, report.internalPort, portCount);
  return `${protocol} ${outside} -> ${inside}${remote ? ` with ${remote}` : ""} for ${lifetime} s ` +
    `(${formatDialect(via)}, ${server})`;
}
