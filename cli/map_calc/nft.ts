import { invalidInput } from "../../lib/base/errors.ts";
import { quote } from "../../lib/base/text.ts";
import { formatIpv4 } from "../../lib/ip/address.ts";
import { formatPrefix, type Ipv4Prefix, wordMask } from "../../lib/ip/prefix.ts";
import { type PortRange, PORTS, usableRanges } from "../../lib/map/port_set.ts";
import { optional } from "../framework/settings.ts";
import { text } from "../framework/value_types.ts";
import { formatRange } from "./calculator.ts";

const TABLE = "ip natkit_map";
const NOT_THE_INTERNET =
  "10.0.0.0/8, 127.0.0.0/8, 169.254.0.0/16, 172.16.0.0/12, 192.168.0.0/16, 224.0.0.0/3";

export const INTERFACE_SETTING = optional({
  ...text("IF"),
  parse(name) {
    // nft has no escapes inside quotes.
    if (/^[\w.@+-]{1,15}\*?$/.test(name)) return name;
    throw invalidInput(`${quote(name)} is not an interface name`, "Give a name such as map0.");
  },
}, "with --format nft: translate only what leaves by this interface");

export function checkInterfaceIsUsed(values: { interface?: string; format?: string }): void {
  if (values.interface === undefined || values.format === "nft") return;
  throw invalidInput("--interface has no effect without --format nft", "Add --format nft, or leave it out.");
}

/** Source NAT to an address and its ports, or to a prefix. Loading it again replaces it. */
export function formatRuleSet(
  source: Ipv4Prefix,
  ports: readonly PortRange[],
  uplink: string | undefined,
): string {
  const outgoing = uplink === undefined
    ? `oifname != "lo" ip daddr != { ${NOT_THE_INTERNET} }`
    : `oifname "${uplink}"`;
  const isShared = ports[0][1] - ports[0][0] + 1 < PORTS;
  const { rule, chains } = isShared ? spread(source, ports) : { rule: wholeAddresses(source), chains: [] };
  return [
    `table ${TABLE}`,
    `delete table ${TABLE}`,
    `table ${TABLE} {`,
    ...chains.map((line) => `\t${line}`),
    "\tchain postrouting {",
    // Just before the usual priority, or a firewall's own masquerade would choose ports outside the set.
    "\t\ttype nat hook postrouting priority srcnat - 1; policy accept;",
    `\t\t${outgoing} ${rule}`,
    "\t}",
    "}\n",
  ].join("\n");
}

function wholeAddresses(source: Ipv4Prefix): string {
  const first = formatIpv4(source.address);
  if (source.length === 32) return `snat to ${first}`;
  return `ip saddr != ${formatPrefix(source)} snat to ${first}-${
    formatIpv4(source.address | ~wordMask(source.length))
  } persistent`;
}

/** One `snat` takes one range, so each new connection goes to the next range's chain in turn. */
function spread(source: Ipv4Prefix, ports: readonly PortRange[]): { rule: string; chains: string[] } {
  const ranges = usableRanges(ports);
  if (ranges.length === 0) {
    throw invalidInput("the set holds only port 0, which cannot be used", "Use another PSID.");
  }
  const snat = (range: PortRange): string =>
    `meta l4proto { tcp, udp, icmp } snat to ${formatIpv4(source.address)}:${formatRange(range)}`;
  if (ranges.length === 1) return { rule: snat(ranges[0]), chains: [] };
  const turns = ranges.map((_, index) => `\t\t\t${index} : goto range_${index}`).join(",\n");
  return {
    rule: `numgen inc mod ${ranges.length} vmap {\n${turns}\n\t\t}`,
    chains: ranges.map((range, index) => `chain range_${index} { ${snat(range)}; }`),
  };
}
