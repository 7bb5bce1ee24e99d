// The nftables rules around a NAT64, as the bodies of its two tables.
import { formatIpv4 } from "../../ip/address.ts";
import { formatPrefix } from "../../ip/prefix.ts";
import { nftChain, nftString } from "../../os/nftables.ts";
import { protocolName } from "../napt/policy.ts";
import { type Nat64Settings, STAND_IN } from "./settings.ts";

export const REFUSED_COUNTER = "from_uplink";

/** IPv6: keeps the uplink side out. The device itself cannot see where a packet came in. */
export function guardRules(tun: string, uplinks: readonly string[], { allow }: Nat64Settings): string {
  const rules = uplinks.length === 0 ? [] : [
    `oifname != ${nftString(tun)} accept`,
    `iifname != { ${uplinks.map(nftString).join(", ")} } accept`,
    // The translator checks the source against the list. The reverse path shows a LAN address to be forged.
    ...allow.map((prefix) => `ip6 saddr ${formatPrefix(prefix)} fib saddr . iif oif exists accept`),
    ...allow.length > 0 ? ["icmpv6 type 1-4 accept"] : [],
    `counter name ${REFUSED_COUNTER} drop`,
  ];
  return `counter ${REFUSED_COUNTER} {}\n${nftChain("guard", "filter hook forward priority filter", rules)}`;
}

/** IPv4, without a pool: swaps the stand-in address for the host's own, and keeps the port. */
export function masqueradeRules(tun: string, { statics, limits }: Nat64Settings): string {
  const [device, standIn] = [nftString(tun), formatIpv4(STAND_IN)];
  const forwards = statics.map(({ protocol, outside: { address, port } }) => {
    const destination = address === 0 ? "fib daddr type local" : `ip daddr ${formatIpv4(address)}`;
    return `${destination} ${protocolName(protocol)} dport ${port} dnat to ${standIn}`;
  });
  const remember = (protocol: string, seconds: number): string =>
    `iifname ${device} ip saddr ${standIn} update @${protocol}_ports { ${protocol} sport timeout ${seconds}s }`;
  return [
    ...["tcp", "udp"].map((protocol) =>
      `set ${protocol}_ports { type inet_service; flags dynamic, timeout; size 65536; }`
    ),
    // Connection tracking alone would let in nothing but replies, whatever filtering was asked for. So new
    // flows to a port that the translator has used go to it, unless a program on the host has that port.
    nftChain("remember", "filter hook prerouting priority mangle", [
      remember("tcp", limits.tcpEstablishedTimeout + limits.tcpTransitoryTimeout),
      remember("udp", limits.udpTimeout),
    ]),
    nftChain("inbound", "nat hook prerouting priority dstnat + 10", [
      ...forwards,
      "fib daddr type != local return",
      "socket wildcard <= 1 return",
      ...["tcp", "udp"].map((protocol) => `${protocol} dport @${protocol}_ports dnat to ${standIn}`),
    ]),
    nftChain("outbound", "nat hook postrouting priority srcnat - 10", [
      `ip saddr ${standIn} oifname ${device} snat to ct original ip daddr`,
      `ip saddr ${standIn} masquerade`,
    ]),
    // A segment that connection tracking calls invalid skips the chain above.
    nftChain("no_leak", "filter hook postrouting priority srcnat + 10", [`ip saddr ${standIn} drop`]),
  ].join("\n");
}
