// The table as an operator sees it: every host's mappings.
import { quote } from "../base/text.ts";
import { formatIpv4, type Ipv4 } from "../ip/address.ts";
import type { Protocol } from "./mapping.ts";
import type { MappingTable } from "./table.ts";

const MOST_LISTED = 1000;

export interface MappingRow {
  readonly protocol: Protocol;
  readonly internalAddress: string;
  readonly internalPort: number;
  /** Null while the PCP server does not carry it. */
  readonly externalAddress: string | null;
  readonly externalPort: number;
  readonly remoteHost: string | null;
  /** Seconds left of the lease; null if it has no end. */
  readonly lifetime: number | null;
  /** As the host sent it: pass it through `printable` before a terminal sees it. */
  readonly description: string;
}

const formatOrNull = (address: Ipv4 | undefined): string | null =>
  address === undefined ? null : formatIpv4(address);

/** Oldest first. */
export function listMappings(table: MappingTable): MappingRow[] {
  return table.list().map((mapping) => ({
    protocol: mapping.protocol,
    internalAddress: formatIpv4(mapping.host),
    internalPort: mapping.internalPort,
    externalAddress: formatOrNull(table.addressOf(mapping)),
    externalPort: mapping.externalPort,
    remoteHost: mapping.remoteHost || null,
    lifetime: table.secondsLeft(mapping) || null,
    description: mapping.description,
  }));
}

/** Keys for the status, named as the PCP server names its own. */
export function tableDetails(table: MappingTable): Record<string, unknown> {
  const rows = listMappings(table);
  return {
    externalAddress: formatOrNull(table.knownAddress()),
    mappings: rows.length,
    mappingsDown: rows.filter(({ externalAddress }) => externalAddress === null).length,
    mappedHosts: new Set(rows.map(({ internalAddress }) => internalAddress)).size,
    mappingList: rows.slice(0, MOST_LISTED).map(formatRow),
  };
}

function formatRow(row: MappingRow): string {
  return [
    `${row.protocol} ${row.internalAddress}:${row.internalPort}`,
    `as ${row.externalAddress ?? "(down)"}:${row.externalPort}`,
    ...row.remoteHost === null ? [] : [`from ${row.remoteHost}`],
    ...row.lifetime === null ? [] : [`for ${row.lifetime}s`],
    quote(row.description),
  ].join(" ");
}
