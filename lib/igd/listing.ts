// The table as an operator sees it: every host's mappings.
import { formatIpv4 } from "../ip/address.ts";
import { formatEndpoint } from "../ip/endpoint.ts";
import type { MappingRow } from "../service/tables.ts";
import type { MappingTable } from "./table.ts";

/** Oldest first. */
export function listMappings(table: MappingTable): MappingRow[] {
  return table.list().map((mapping) => ({
    kind: "UPnP",
    protocol: mapping.protocol,
    internal: formatEndpoint({ address: mapping.host, port: mapping.internalPort }),
    external: formatEndpoint({ address: table.addressOf(mapping) ?? 0, port: mapping.externalPort }),
    portCount: 1,
    remotes: mapping.remoteHost === "" ? [] : [mapping.remoteHost],
    secondsLeft: table.secondsLeft(mapping) || null,
    user: null,
    description: mapping.description,
  }));
}

/** Keys for the status, named as the PCP server names its own. */
export function tableDetails(table: MappingTable): Record<string, unknown> {
  const [mappings, address] = [table.list(), table.knownAddress()];
  return {
    externalAddress: address === undefined ? null : formatIpv4(address),
    mappings: mappings.length,
    mappingsDown: mappings.filter((mapping) => table.addressOf(mapping) === undefined).length,
    mappedHosts: new Set(mappings.map(({ host }) => host)).size,
  };
}
