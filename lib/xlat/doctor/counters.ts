// What the translator's own drop counters say.
import { ROUTINE_DROPS } from "../routine_drops.ts";
import { comparePrefixes, formatPrefix } from "../../ip/prefix.ts";
import { isGlobalIpv4 } from "../../ip/special_addresses.ts";
import { WELL_KNOWN_PREFIX } from "../../map/rfc6052.ts";
import { XLAT_COUNTERS } from "../counters.ts";
import { fault, type Finding, listed, ok, unchecked, warning } from "./finding.ts";
import type { Host } from "./host.ts";
import { restart, type Subject } from "./subject.ts";

const NO_STATUS = "It takes the status of a running natkit.";

const ADVICE: Readonly<Record<string, string>> = {
  dropUnmappedSource: "Give the sender a mapping.",
  dropUnmappedDestination: "More is routed into the device than its prefix and mappings cover.",
  dropSourceNotAllowed: "Add the sender's prefix with --allow.",
  dropPoolExhausted: "Make the pool larger.",
  dropQueueFull: "Give it more workers.",
};

type Counters = Readonly<Record<string, number>>;

function translated(counters: Counters): number {
  return (counters.packets4to6 ?? 0) + (counters.packets6to4 ?? 0) + (counters.packetsHairpinned ?? 0);
}

/** Counters never go down, so one stray packet must not make a fault for good. */
function dominates(counters: Counters, name: string): boolean {
  return counters[name] > translated(counters);
}

export function checkWellKnownPrefix(host: Host, subject: Subject): Finding[] {
  const { status, prefix, device, mode, isCustomer } = subject;
  if (!status) return [unchecked(NO_STATUS)];
  const { counters } = status;
  const rule = "64:ff9b::/96 may not carry private IPv4 addresses (RFC 6052)";
  const advice = "Use a prefix of your own, or lift the rule.";
  const edit = ["sed", "-i", "-e", "$a wkpf-strict no", "-e", "/^\\s*wkpf-strict/Id", String(status.config)];
  const fix = mode === "tayga" ? [edit, ...restart(subject)] : restart(subject, "--no-strict-wkp");
  if (counters.dropNonGlobalAddress > 0) {
    const level = dominates(counters, "dropNonGlobalAddress") ? fault : warning;
    return [level(`${rule}; packets dropped: ${counters.dropNonGlobalAddress}. ${advice}`, ...fix)];
  }
  if (!prefix || comparePrefixes(prefix, WELL_KNOWN_PREFIX) !== 0) return [ok("64:ff9b::/96 is not in use.")];
  const reached = host.onwardLinks(4, device).flatMap((link) => host.routesVia(link, 4)).map((route) =>
    route.prefix
  );
  const isAllPrivate = reached.length > 0 &&
    reached.every(({ address, length }) => length >= 8 && !isGlobalIpv4(Number(address)));
  // The status does not say whether the rule is lifted, and no packet has shown it yet.
  if (isAllPrivate && !isCustomer && translated(counters) === 0) {
    const networks = listed(reached.map(formatPrefix));
    return [warning(`By default ${rule}, and this host reaches only ${networks}. ${advice}`, ...fix)];
  }
  return [ok("No private address has been refused under 64:ff9b::/96 so far.")];
}

export function checkDrops(host: Host, subject: Subject): Finding[] {
  const { status } = subject;
  if (!status) return [unchecked(NO_STATUS)];
  const { counters } = status;
  const descriptions: Readonly<Record<string, string>> = XLAT_COUNTERS.descriptions;
  const names = Object.keys(counters).filter((name) =>
    name.startsWith("drop") && name !== "dropNonGlobalAddress" && !ROUTINE_DROPS.includes(name) &&
    dominates(counters, name)
  );
  if (names.length === 0) return [ok("No other kind of drop outnumbers the translated packets.")];
  return names.map((name) => {
    const message = `${name} is ${counters[name]}, more than were translated: ${
      descriptions[name] ?? "see natkit status"
    }.`;
    if (name !== "dropFromUplink") return warning(`${message} ${ADVICE[name] ?? ""}`.trimEnd());
    const subnets = host.links.filter((link) => [status.uplinks].flat().includes(link.name))
      .flatMap((link) => host.addressesOn(link, 6)).map(({ subnet }) => formatPrefix(subnet));
    // The first --allow shuts out every source that is not listed, the LANs included.
    // It also replaces the list in a configuration file.
    const earlier = [status.allow].flat().filter((prefix) => typeof prefix === "string");
    const lans = earlier.length > 0 ? earlier : host.onwardLinks(6, subject.device)
      .flatMap((link) => host.routesVia(link, 6)).filter(({ prefix }) => prefix.length >= 16)
      .map(({ prefix }) => formatPrefix(prefix));
    const allowed = new Set([...subnets.length > 0 ? subnets : ["PREFIX"], ...lans]);
    return fault(
      `${message} If those hosts are yours, name them with --allow.`,
      ...restart(subject, ...[...allowed].flatMap((prefix) => ["--allow", prefix])),
    );
  });
}
