// dynamic.map, in TAYGA's format: the IPv4 address, the IPv6 address and the Unix time of last use.
import { parseDecimal } from "../../base/text.ts";
import { formatIpv4, formatIpv6, tryParseIpv4, tryParseIpv6 } from "../../ip/address.ts";
import { tokenize } from "./conf.ts";
import type { Lease } from "./leases.ts";

const HEADER =
  "### TAYGA dynamic map, as natkit writes it (version 1). Stop the translator before editing it.\n";

export function formatDynamicMap(leases: readonly Lease[]): string {
  return HEADER +
    leases.map(({ ipv4, ipv6, lastUse }) => `${formatIpv4(ipv4)}\t${formatIpv6(ipv6)}\t${lastUse}\n`).join(
      "",
    );
}

export function parseDynamicMap(text: string): { leases: Lease[]; badLines: number[] } {
  const leases: Lease[] = [];
  const badLines: number[] = [];
  for (const [[first, second = "", third = "", ...rest], line] of tokenize(text)) {
    const [ipv4, ipv6, lastUse] = [
      tryParseIpv4(first),
      tryParseIpv6(second),
      parseDecimal(third, 0, Infinity),
    ];
    if (ipv4 === undefined || ipv6 === undefined || lastUse === undefined || rest.length > 0) {
      badLines.push(line);
    } else leases.push({ ipv4, ipv6, lastUse });
  }
  return { leases, badLines };
}
