// What a DHCP client has, for people.
import type { ClientReport, SoftwireReport } from "../../lib/dhcp/client/report.ts";
import { painterFor, STDOUT } from "../framework/output.ts";
import { type Fact, formatPsid, formatReport, summarisePorts } from "../map_calc/layout.ts";

const forHowLong = (seconds: number | null): string => seconds === null ? "for ever" : `for ${seconds} s`;
const listed = (label: string, items: readonly unknown[]): Fact[] =>
  items.length > 0 ? [[label, items.join(", ")]] : [];

export function explainReport(link: string, report: ClientReport): string {
  const { server, prefixes, containers, dhcp4o6Servers, ipv4Lease, softwire, reason } = report;
  const bold = (text: string): string => painterFor(STDOUT)("bold", text);
  const facts: Fact[] = [
    ["DUID", report.duid],
    ["Server", server ?? "none"],
    ...prefixes.map(({ prefix, validSeconds }): Fact => ["Prefix", `${prefix}, ${forHowLong(validSeconds)}`]),
    ...listed("DNS", report.dnsServers),
    ...containers.flatMap(({ type, rules, br, dmr }) =>
      [
        ...rules.map((rule) => `rule ${rule}`),
        ...br.map((address) => `BR ${address}`),
        ...dmr ? [`DMR ${dmr}`] : [],
      ]
        .map((line, index): Fact => [index === 0 ? type : "", line])
    ),
    ...report.invalid.map((fault): Fact => ["Ignored", fault]),
    ...listed("Priority", report.priority),
    ...listed("DHCPv4 at", dhcp4o6Servers?.length === 0 ? ["the multicast address"] : dhcp4o6Servers ?? []),
    ...listed("IPv4 lease", ipv4Lease ? [ipv4Lease.address, forHowLong(ipv4Lease.validSeconds)] : []),
  ];
  const chosen = softwire
    ? formatReport(bold(`Softwire: ${softwire.type}`), softwireFacts(softwire))
    : `${bold("No softwire")}: ${reason}`;
  return formatReport(bold(`DHCPv6 on ${link}`), facts, chosen);
}

function softwireFacts(softwire: SoftwireReport): Fact[] {
  const { ipv4, ipv4Length, psid, psidLength, br, dmr } = softwire;
  return [
    ["Prefix", `${softwire.prefix} (${softwire.prefixSource})`],
    ["IPv4", ipv4Length < 32 ? `${ipv4}/${ipv4Length}` : ipv4],
    ...listed("PSID", psidLength > 0 ? [formatPsid(psid, psidLength)] : []),
    ["Ports", summarisePorts(softwire.portRanges)],
    ["CE address", softwire.ceAddress],
    dmr ? ["DMR", dmr] : ["BR", `${br}`],
  ];
}
