import { formatPrefix } from "../../lib/ip/prefix.ts";
import { formatBinary, readBits } from "../../lib/map/bits.ts";
import { PORT_BITS } from "../../lib/map/port_set.ts";
import { endUserLength, subscriberIpv4Length } from "../../lib/map/rule.ts";
import { MAP_FIELDS, type Subscriber } from "../../lib/map/subscriber.ts";
import type { Painter } from "../framework/output.ts";
import { type Fact, formatBits, formatDiagram, formatPsid, formatReport, summarisePorts } from "./layout.ts";

export function explainSubscriber(subscriber: Subscriber, query: string, paint: Painter): string {
  const { mapper: { rule, text }, psid } = subscriber;
  const ipv4 = MAP_FIELDS.ipv4(subscriber);
  const ipv4Length = subscriberIpv4Length(rule);
  const isShared = rule.psidLength > 0;
  const sharing = isShared ? `shared by ${2 ** rule.psidLength} subscribers` : "not shared";
  const origin = rule.psid === undefined ? "" : ", given by the rule";
  const psidFact: Fact = ["PSID", `${formatPsid(psid, rule.psidLength)} at offset ${rule.offset}${origin}`];
  const facts: Fact[] = [
    ipv4Length === 32 ? ["IPv4 address", `${ipv4}, ${sharing}`] : ["IPv4 prefix", `${ipv4}/${ipv4Length}`],
    ...isShared ? [psidFact] : [],
    ["Ports", summarisePorts(MAP_FIELDS.portRanges(subscriber))],
    ["End-user prefix", MAP_FIELDS.prefix(subscriber)],
    ["CE address", MAP_FIELDS.ceAddress(subscriber)],
    ["Rule", text],
  ];
  const diagrams = [addressDiagram(subscriber, paint), ...isShared ? [portDiagram(subscriber, paint)] : []];
  return formatReport(paint("bold", query), facts, ...diagrams);
}

/** RFC 7597 figure 3. */
function addressDiagram({ mapper: { rule }, ceAddress }: Subscriber, paint: Painter): string {
  const suffixStart = rule.ipv6Prefix.length;
  const psidStart = suffixStart + rule.suffixLength;
  const subnetStart = endUserLength(rule);
  const identifierStart = Math.max(64, subnetStart);
  const field = (start: number, end: number): { bits: number; value: string } => {
    const bits = end - start;
    if (bits <= 32) return { bits, value: formatBits(readBits(ceAddress, start, bits), bits) };
    const [high, low] = [readBits(ceAddress, start, bits - 32), readBits(ceAddress, end - 32, 32)];
    return { bits, value: `0x${((BigInt(high) << 32n) | BigInt(low)).toString(16)}` };
  };
  const groups: string[] = [];
  for (let end = 128; end > identifierStart; end -= 16) {
    const bits = Math.min(16, end - identifierStart);
    groups.unshift(readBits(ceAddress, end - bits, bits).toString(16));
  }
  return formatDiagram([
    { label: "rule prefix", bits: suffixStart, value: formatPrefix(rule.ipv6Prefix) },
    { label: "IPv4 suffix", ...field(suffixStart, psidStart), colour: "green" },
    { label: "PSID", ...field(psidStart, subnetStart), colour: "yellow" },
    { label: "subnet", ...field(subnetStart, identifierStart) },
    { label: "interface identifier", bits: 128 - identifierStart, value: groups.join(":"), colour: "cyan" },
  ], paint);
}

/** RFC 7597 figure 2. */
function portDiagram({ mapper: { rule: { offset, psidLength } }, psid }: Subscriber, paint: Painter): string {
  const rest = PORT_BITS - offset - psidLength;
  return formatDiagram([
    { label: "port range, not 0", bits: offset, value: "x".repeat(offset) },
    { label: "PSID", bits: psidLength, value: formatBinary(psid, psidLength), colour: "yellow" },
    { label: "port in the range", bits: rest, value: "x".repeat(rest) },
  ], paint);
}
