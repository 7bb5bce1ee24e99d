import { formatIpv4, formatIpv6 } from "../../ip/address.ts";
import { formatPrefix } from "../../ip/prefix.ts";
import type { LeaseRow } from "../../service/tables.ts";
import type { Lease } from "./lease.ts";
import { thisInstant } from "./lease_file.ts";
import { LeaseReader } from "./lease_reader.ts";

/** The running leases of a file, prefixes first and then by address. Undefined if there is no such file. */
export function readLeaseRows(path: string): LeaseRow[] | undefined {
  const [reader, at] = [new LeaseReader(path), thisInstant()];
  const leases = reader.read([4, 6], at)?.leases;
  reader.close();
  return leases?.filter(({ state, expires }) => state === "bound" && expires > at.now)
    .sort(({ holding: a }, { holding: b }) =>
      b.family - a.family || Number(a.address > b.address) - Number(a.address < b.address) ||
      (a.family === 4 && b.family === 4 ? a.psid - b.psid : 0)
    )
    .map((lease) => leaseRow(lease, at.now));
}

export function leaseRow({ holding, client, site, peer, expires }: Lease, now: number): LeaseRow {
  const ports = holding.family === 4 && holding.psidLength > 0 ? holding : undefined;
  return {
    leased: holding.family === 4 ? formatIpv4(holding.address) : formatPrefix(holding),
    psid: ports?.psid ?? null,
    psidLength: ports?.psidLength ?? null,
    offset: ports?.offset ?? null,
    peer: peer === undefined ? null : formatIpv6(peer),
    secondsLeft: Math.max(0, Math.ceil((expires - now) / 1000)),
    site,
    client,
  };
}
