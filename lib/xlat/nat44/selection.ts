// Which packets a NAT44 takes, as nftables rules.
import { formatIpv4, type Ipv4 } from "../../ip/address.ts";
import { formatPrefix } from "../../ip/prefix.ts";
import type { Nat44Rule } from "../../map/nat44.ts";
import { nftString } from "../../os/nftables.ts";
import { CPE_STAND_IN } from "./cpe.ts";

/** The rules of the two chains, in which `STEER` sends a packet into the device. */
export interface Selection {
  readonly arriving: readonly string[];
  readonly own: readonly string[];
}

const STEER = "goto steer";

/** The device: what subscribers send out, and ICMP errors about what was sent in to them. */
export function selectForDevice(tun: string, rules: readonly Nat44Rule[]): Selection {
  const internal = `{ ${rules.map((rule) => formatPrefix(rule.internal)).join(", ")} }`;
  const numbers = rules.map(({ internal: { address, length } }) =>
    `${address}-${address + 2 ** (32 - length) - 1}`
  );
  const common = [
    `ip daddr ${internal} return`,
    "fib daddr type != unicast return",
    // The destination of the quoted packet.
    `icmp type { 3, 11, 12 } @th,192,32 { ${numbers.join(", ")} } ${STEER}`,
  ];
  return {
    arriving: [`iifname ${nftString(tun)} return`, ...common, `ip saddr ${internal} ${STEER}`],
    own: common,
  };
}

/** The customer's router: all that leaves or enters by its uplink, but for the DHCP that keeps its address. */
export function selectForCpe(tun: string, uplink: string, address: Ipv4): Selection {
  const [wan, own] = [nftString(uplink), formatIpv4(address)];
  const divert = `ip daddr set ${formatIpv4(CPE_STAND_IN)} ${STEER}`;
  return {
    arriving: [
      `iifname ${wan} udp sport 67 udp dport 68 ip frag-off & 0x1fff == 0 return`,
      `iifname ${wan} ip daddr ${own} ${divert}`,
      `iifname ${wan} return`,
      `iifname ${nftString(tun)} ip saddr ${own} return`,
      `fib daddr type unicast fib daddr oifname ${wan} ${STEER}`,
    ],
    own: [
      "udp sport 68 udp dport 67 return",
      // The host's own error about a packet that has been through the NAPT.
      `ip daddr ${own} icmp type . icmp code { 3 . 4, 11 . 0 } ${divert}`,
      `oifname ${wan} fib daddr type unicast ${STEER}`,
    ],
  };
}
