// Whether a connection gets through every forward chain, on both sides of the translator.
import { messageOf, NatkitError, systemCode } from "../../base/errors.ts";
import type { Family } from "../../ip/endpoint.ts";
import { hasLegacyTables, saveIptables } from "../../os/iptables.ts";
import { Nftables } from "../../os/nftables.ts";
import { mayAdministerNetwork } from "../../os/privileges.ts";
import { fault, type Finding, ok, unchecked, warning } from "./finding.ts";
import type { Host } from "./host.ts";
import { parseIptables } from "./iptables_rules.ts";
import { isDormant, nftFilter, readAbandonedTables, readForwardChains } from "./nft_rules.ts";
import { trafficRoutes } from "./routes.ts";
import { type Filter, passes, type Probe, type Truth } from "./ruleset.ts";
import type { Subject } from "./subject.ts";

export function checkFirewall(host: Host, subject: Subject): Finding[] {
  if (!mayAdministerNetwork()) return [unchecked("Reading the firewall takes root. Run it with sudo.")];
  const gaps: Finding[] = [];
  const attempt = <T>(what: string, read: () => T): T | undefined => {
    try {
      return read();
    } catch (error) {
      if (!(error instanceof NatkitError) && systemCode(error) !== "EACCES") throw error;
      gaps.push(unchecked(`Cannot read ${what}: ${messageOf(error)}.`));
    }
  };
  const nft = attempt("nftables", () => new Nftables());
  try {
    const filters = [
      ...(nft && attempt("nftables", () => nftablesFilters(nft))) ?? [],
      ...subject.families.flatMap((family) =>
        attempt(
          "iptables-legacy",
          () => hasLegacyTables(family) ? parseIptables(saveIptables(family, "legacy"), family) : [],
        ) ?? []
      ),
    ];
    const findings = [
      ...(nft && attempt("nftables", () => readAbandonedTables(nft).map(explainAbandoned))) ?? [],
      ...attempt("nftables", () => judge(host, subject, filters)) ?? [],
      ...new Map(gaps.map((gap) => [gap.message, gap])).values(),
    ];
    if (findings.length > 0) return findings;
    return [
      ok(
        filters.length > 0
          ? `The firewall passes the traffic of ${subject.device}.`
          : "No firewall filters forwarded traffic.",
      ),
    ];
  } finally {
    nft?.close();
  }
}

function explainAbandoned(table: string): Finding {
  const message =
    `A killed translator left the nftables table ${table}, which drops traffic until it runs again.`;
  return warning(message, ["nft", "delete", "table", ...table.split(" ")]);
}

/** The tables of iptables-nft are read with its own program if it is there: nftables cannot show all they match. */
function nftablesFilters(nft: Nftables): Filter[] {
  const chains = readForwardChains(nft);
  return ["ip", "ip6", "inet"].flatMap((name) => {
    const own = chains.filter(({ family }) => family === name);
    const shared = own.filter((chain) =>
      name !== "inet" && chain.name === "FORWARD" && /^(filter|mangle|security)$/.test(chain.table)
    );
    const viaIptables = shared.length > 0 ? iptablesFilters(name === "ip" ? 4 : 6) : [];
    const isCovered = viaIptables.length === shared.length;
    const native = own.filter((chain) => shared.includes(chain) ? !isCovered : !isDormant(nft, chain));
    return [...isCovered ? viaIptables : [], ...native.map((chain) => nftFilter(nft, chain))];
  });
}

function iptablesFilters(family: Family): Filter[] {
  try {
    return parseIptables(saveIptables(family, "nft"), family);
  } catch (error) {
    if (error instanceof NatkitError) return [];
    throw error;
  }
}

/** The two directions of one connection on one side of the translator. */
type Leg = readonly Probe[];

const RANKS = new Map<Truth, number>([[false, 0], [undefined, 1], [true, 2]]);

function judge(host: Host, subject: Subject, filters: readonly Filter[]): Finding[] {
  const { device, mode, isCustomer, families } = subject;
  const rank = (filter: Filter, probes: Leg): number =>
    Math.min(
      2,
      ...probes.filter(({ family }) => filter.families.includes(family)).map((probe) =>
        RANKS.get(passes(filter, probe)) ?? 0
      ),
    );
  // One way through is enough: an operator may well shut the others.
  const best = (choices: readonly Leg[]): Leg => {
    const scores = choices.map((probes) => {
      const ranks = filters.map((filter) => rank(filter, probes));
      return Math.min(2, ...ranks) * 1000 + ranks.reduce((sum, each) => sum + each, 0);
    });
    return choices[scores.indexOf(Math.max(...scores))] ?? [];
  };
  const openers: readonly Family[] = isCustomer ? [4] : mode === "nat64" ? [6] : families;
  const path = best(openers.map((from) => {
    const to = families.find((family) => family !== from) ?? from;
    return [...best(legs(host, subject, from, "in")), ...best(legs(host, subject, to, "out"))];
  }));

  return filters.flatMap((filter) => {
    const result = rank(filter, path);
    if (result === 2) return [];
    const names = filter.families.filter((family) =>
      rank(filter, path.filter((probe) => probe.family === family)) === result
    );
    const traffic = `the ${names.map((family) => `IPv${family}`).join(" and ")} traffic of ${device}`;
    return result === 0 ? [fault(`${filter.title} drops ${traffic}.`, ...filter.admit(device))] : [
      unchecked(
        `${filter.title} may drop ${traffic}, depending on addresses, ports or marks.`,
        ...filter.admit(device),
      ),
    ];
  });
}

/** For each link that could serve, a connection that opens into the device or out of it. */
function legs(host: Host, subject: Subject, family: Family, way: "in" | "out"): Leg[] {
  const { device, mode, isCustomer } = subject;
  const link = host.link(device);
  const links = host.onwardLinks(family, device);
  const uplinks = links.filter((onward) => host.hasDefaultRoute(onward, family));
  const needsUplink = way === "out" && uplinks.length > 0 && (isCustomer || mode === "nat64");
  const names = (needsUplink ? uplinks : links).map(({ name }) => name);
  // A host's own packets are not forwarded.
  if (isCustomer && family === 4 && names.length === 0) return [];
  const inside = link ? trafficRoutes(host, link, subject, family) : [];
  return (names.length > 0 ? names : [""]).map((name) => [
    {
      family,
      input: name,
      output: device,
      source: [],
      destination: inside,
      state: way === "in" ? "new" : "established",
    },
    {
      family,
      input: device,
      output: name,
      source: inside,
      destination: [],
      state: way === "out" ? "new" : "established",
    },
  ]);
}
