import { formatAddress, parseEndpoint } from "../../ip/endpoint.ts";
import { parseIpv6Prefix } from "../../ip/prefix.ts";
import { sleep } from "../client/clock.ts";
import { throughNat64 } from "./nat64.ts";
import type { Network } from "./network.ts";
import { inSession, probe, type ProbePlan } from "./probe.ts";
import type { FamilyReport, NatReport } from "./report.ts";

/** A whole probe takes up to 40 of the NAT's ports, so most rounds only look at the public address. */
const ROUNDS_PER_PROBE = 12;

/** Findings that hold still while the network does. Ports and round trips do not. */
const WATCHED = [
  "nat",
  "mapping",
  "filtering",
  "classicType",
  "hairpinning",
  "portPreservation",
  "alg",
] as const;

type Finding = string | boolean | null;

export interface Change {
  /** Such as `ipv4.filtering`. */
  readonly key: string;
  readonly from: Finding;
  readonly to: Finding;
}

export interface WatchEvent extends NatReport {
  /** Empty in the first event. */
  readonly changes: readonly Change[];
}

function changesBetween(before: NatReport, after: NatReport): Change[] {
  const changes: Change[] = [];
  const compare = (key: string, from: Finding, to: Finding): void =>
    void (from !== to && changes.push({ key, from, to }));
  for (const family of ["ipv4", "ipv6"] as const) {
    const [old, now] = [before[family], after[family]];
    compare(`${family}.status`, old.status, now.status);
    // From a pool, each probe sees other addresses.
    if (!old.publicAddresses.some((address) => now.publicAddresses.includes(address))) {
      compare(`${family}.publicAddress`, old.publicAddresses[0] ?? null, now.publicAddresses[0] ?? null);
    }
    for (const key of old.status === now.status ? WATCHED : ["classicType"] as const) {
      compare(`${family}.${key}`, old[key], now[key]);
    }
    if (old.status === now.status) compare(`${family}.portSet`, portSetOf(old), portSetOf(now));
  }
  if (before.nat64Prefixes && after.nat64Prefixes) {
    const [from, to] = [before.nat64Prefixes, after.nat64Prefixes].map((prefixes) =>
      prefixes.toSorted().join(", ") || null
    );
    compare("nat64Prefixes", from, to);
  }
  return changes;
}

function portSetOf({ portSet, sharedAddress }: FamilyReport): Finding {
  return portSet && sharedAddress === "likely"
    ? `PSID ${portSet.psid}/${portSet.psidLength}, offset ${portSet.offset}`
    : null;
}

/** Yields the first report, and then each one that differs. It ends only by `plan.signal`. */
export async function* watch(
  network: Network,
  plan: ProbePlan,
  intervalMs: number,
): AsyncGenerator<WatchEvent> {
  const again: ProbePlan = { ...plan, lifetime: undefined };
  let shown = await probe(network, plan);
  let latest = shown;
  yield { ...shown, changes: [] };
  for (let round = 1;; round++) {
    await sleep(network.clock, intervalMs, plan.signal);
    if (round % ROUNDS_PER_PROBE !== 0 && await looksTheSame(network, again, latest)) continue;
    latest = await probe(network, again);
    const suspected = changesBetween(shown, latest);
    if (suspected.length === 0) continue;
    // A probe that ran while the network changed saw some of each, so only what a second one repeats counts.
    latest = await probe(network, again);
    const changes = changesBetween(shown, latest);
    if (!changes.some(({ key, to }) => suspected.some((first) => first.key === key && first.to === to))) {
      continue;
    }
    shown = latest;
    yield { ...shown, changes };
  }
}

/** One request in each family that had an answer. False if there is none, to learn soon when one is back. */
async function looksTheSame(
  network: Network,
  { timeoutMs, signal }: ProbePlan,
  report: NatReport,
): Promise<boolean> {
  const checks = ([[4, report.ipv4], [6, report.ipv6]] as const).flatMap(
    ([family, { server, publicAddresses, viaNat64 }]) => {
      const over = viaNat64 ? throughNat64(network, parseIpv6Prefix(viaNat64)) : network;
      return server === null ? [] : inSession(over, family, signal, async (session) => {
        const mapped = await session.mappedAddress(await session.open(), parseEndpoint(server), timeoutMs);
        return mapped !== undefined && publicAddresses.includes(formatAddress(mapped.address));
      });
    },
  );
  return checks.length > 0 && (await Promise.all(checks)).every(Boolean);
}
