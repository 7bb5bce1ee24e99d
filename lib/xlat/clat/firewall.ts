// The nftables rules around a CLAT, as the body of its table.
import { formatIpv4, type Ipv4 } from "../../ip/address.ts";
import { nftChain, nftString } from "../../os/nftables.ts";

/** The device group of every CLAT, so that the rules of one let the traffic of the others pass. */
export const CLAT_GROUP = 6877;

/** Keeps a host that forwards IPv6 only for its CLAT from forwarding anything else. */
export function confinementRules(opened: "all" | readonly string[]): string {
  if (opened.length === 0) return "";
  return nftChain("confine", "filter hook forward priority filter", [
    "meta nfproto != ipv6 accept",
    `iifgroup ${CLAT_GROUP} accept`,
    `oifgroup ${CLAT_GROUP} accept`,
    // With br_netfilter, bridged frames come this way too.
    'meta iifkind "bridge" meta oifkind "bridge" accept',
    opened === "all" ? "drop" : `iifname { ${opened.map(nftString).join(", ")} } drop`,
  ]);
}

/** Hides a LAN, and the host's other addresses, behind the one that is mapped (RFC 6877 section 6.3). */
export function sharingRules(tun: string, address: Ipv4): string {
  const strangers = `oifname ${nftString(tun)} ip saddr != ${formatIpv4(address)}`;
  return [
    nftChain("share", "nat hook postrouting priority srcnat - 10", [
      // The kernel forgets masqueraded flows with the address, and a connection must outlast a pause.
      `${strangers} meta l4proto tcp snat ip to ${formatIpv4(address)}`,
      `${strangers} masquerade`,
    ]),
    // A segment that connection tracking calls invalid skips the chain above.
    nftChain("no_leak", "filter hook postrouting priority srcnat + 10", [`${strangers} drop`]),
  ].join("\n");
}
