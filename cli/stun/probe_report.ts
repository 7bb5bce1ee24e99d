import { printable } from "../../lib/base/text.ts";
import type {
  BindingLifetime,
  FamilyReport,
  GatewayReport,
  Likelihood,
  NatBehavior,
  NatReport,
  ServerOutcome,
  Support,
} from "../../lib/stun/probe/report.ts";
import type { WatchEvent } from "../../lib/stun/probe/watch.ts";
import { painterFor, STDOUT } from "../framework/output.ts";

const WIDTH = 100;
const LABEL_WIDTH = 19;

const MAPPINGS: Readonly<Record<NatBehavior, string>> = {
  "endpoint-independent": " (one public port for every peer)",
  "address-dependent": " (a new public port for each peer's address)",
  "address-and-port-dependent": " (a new public port for each peer)",
  unknown: "",
};

const FILTERS: Readonly<Record<NatBehavior, string>> = {
  "endpoint-independent": " (anyone can send in)",
  "address-dependent": " (only hosts that you sent to can send in)",
  "address-and-port-dependent": " (only replies come in)",
  unknown: "",
};

const SERVER_STATUSES: Readonly<Record<ServerOutcome["status"], string>> = {
  answered: "answered",
  "no-reply": "no reply",
  error: "error",
  "no-address": "no address",
  "no-route": "no route",
  "not-awaited": "not waited for",
};

const VERDICT_COLOURS = {
  yes: "green",
  usually: "green",
  sometimes: "yellow",
  no: "red",
  unknown: "yellow",
} as const;

type Row = readonly [label: string, value: string | null | false | undefined];

export function formatReport({ ipv4, ipv6, nat64Prefixes, verdict }: NatReport): string {
  const paint = painterFor(STDOUT);
  const hasAnyServer = [ipv4, ipv6].some(({ status }) => status !== "no-server" && status !== "not-checked");
  const families = ([["IPv4", ipv4], ["IPv6", ipv6]] as const).filter(([, { status }]) =>
    status !== "not-checked"
  );
  return [
    ...families.map(([name, report]) => [paint("bold", name), ...formatRows(rowsOf(report, hasAnyServer))]),
    [
      paint("bold", "NAT64"),
      ...formatRows([["Prefix", nat64Prefixes ? nat64Prefixes.join(", ") || "none" : "unknown"]]),
    ],
    [
      paint("bold", "Verdict"),
      ...wrap(verdict.summary, "  ").map((line) => paint(VERDICT_COLOURS[verdict.direct], line)),
      ...verdict.advice.flatMap((advice) => wrap(advice, "  - ")),
    ],
  ].map((lines) => lines.join("\n")).join("\n\n");
}

export function formatChanges(time: string, { changes, verdict }: WatchEvent): string {
  return [
    ...changes.map(({ key, from, to }) => `${time} ${key}: ${from ?? "none"} -> ${to ?? "none"}`),
    ...wrap(verdict.summary, "  "),
  ].join("\n");
}

function rowsOf(report: FamilyReport, hasAnyServer: boolean): Row[] {
  if (report.status === "no-route") return [["Not available", "this host has no route to any server"]];
  if (report.status === "no-server") {
    const reasons = hasAnyServer
      ? ["no server has an address in this family"]
      : report.servers.map(({ detail }) => detail);
    return reasons.map((reason, at) => [at === 0 ? "Not tested" : "", reason]);
  }
  const { nat, udp, tcp } = report;
  const servers = report.servers.filter(({ status }) => status !== "not-awaited" && status !== "no-address");
  const listed = (label: string, lines: readonly string[]): Row[] =>
    lines.map((line, at) => [at === 0 ? label : "", line]);
  return [
    [
      "Public address",
      report.mappedAddress ?? (report.tcpMappedAddress ? `${report.tcpMappedAddress} over TCP` : "unknown"),
    ],
    ["Local address", nat && report.localAddress],
    ["Through NAT64", report.viaNat64],
    ["NAT", yesOrNo(nat)],
    ["Type", report.classicType],
    ["UDP", udp === false && "no reply"],
    ["TCP", tcp !== null && (tcp ? "works" : "no answer")],
    ...udp && report.mappedAddress ? behaviorRows(report) : [],
    ...listed("Servers", servers.map(describeServer)),
    ...listed("Notes", report.notes),
  ];
}

function behaviorRows(report: FamilyReport): Row[] {
  const { mapping, filtering, lifetime, rttMs } = report;
  const natRows: Row[] = [
    ["Hairpinning", yesOrNo(report.hairpinning)],
    ["Port preservation", yesOrNo(report.portPreservation)],
    ["ALG rewriting", yesOrNo(report.alg)],
    ["Carrier-grade NAT", inWords(report.carrierGradeNat)],
    ["Double NAT", inWords(report.doubleNat)],
    ...report.signs.map((sign): Row => ["", sign]),
    ["Router", report.gateway && describeGateway(report.gateway)],
    ["Shared by port set", describeSharing(report)],
  ];
  return [
    ["Mapping", report.nat && mapping + MAPPINGS[mapping]],
    ["Filtering", filtering + FILTERS[filtering]],
    ...report.nat ? natRows : [["ALG rewriting", report.alg && "yes"] as const],
    ["Lifetime", lifetime && describeLifetime(lifetime)],
    ["Round trip", rttMs === null ? "unknown" : `${rttMs} ms`],
  ];
}

const yesOrNo = (value: boolean | null): string => value === null ? "unknown" : value ? "yes" : "no";
const inWords = (finding: Likelihood | Support): string => finding.replace("-", " ");

function describeGateway({ address, pcp, natPmp, upnp }: GatewayReport): string {
  return `${address}: PCP ${inWords(pcp)}, NAT-PMP ${inWords(natPmp)}, UPnP ${inWords(upnp)}`;
}

function describeSharing({ sharedAddress, portSet, sampledPorts }: FamilyReport): string {
  if (portSet === null) return inWords(sharedAddress);
  const { confidence, offset, psidLength, psid, portCount } = portSet;
  return `${sharedAddress} (${confidence} confidence, from ${sampledPorts.length} ports): offset ${offset}, ` +
    `PSID length ${psidLength}, PSID ${psid}, ${portCount} ports` +
    (confidence === "low" ? ". A NAT that is merely set to use these ports looks the same." : "");
}

function describeLifetime({ atLeastSeconds, atMostSeconds }: BindingLifetime): string {
  if (atMostSeconds === null) return `over ${atLeastSeconds} s`;
  return atLeastSeconds === 0
    ? `under ${atMostSeconds} s`
    : `between ${atLeastSeconds} and ${atMostSeconds} s`;
}

function describeServer({ server, address, status }: ServerOutcome): string {
  const where = address?.includes(server) ? address : `${server} (${address})`;
  return `${where}: ${SERVER_STATUSES[status]}`;
}

function formatRows(rows: readonly Row[]): string[] {
  return rows.flatMap(([label, value]) => value ? wrap(value, `  ${label.padEnd(LABEL_WIDTH)} `) : []);
}

/** Breaks text into lines, the first after `lead` and the others under it. */
function wrap(text: string, lead: string): string[] {
  const lines = printable(text).match(new RegExp(`\\S.{0,${WIDTH - lead.length - 1}}(?= |$)|\\S+`, "g")) ??
    [];
  return lines.map((line, at) => (at === 0 ? lead : " ".repeat(lead.length)) + line);
}
