import { type Family, isLoopback } from "../../ip/endpoint.ts";
import { formatPrefix } from "../../ip/prefix.ts";
import { sleep } from "../client/clock.ts";
import type { ServerUri } from "../client/uri.ts";
import { type FamilyPlan, probeFamily } from "./family.ts";
import { discoverNat64, throughNat64 } from "./nat64.ts";
import type { Network } from "./network.ts";
import { emptyReport, type FamilyReport, type NatReport } from "./report.ts";
import { Session } from "./session.ts";
import { verdictOf } from "./verdict.ts";

export interface ProbePlan extends FamilyPlan {
  /** By default, both. */
  readonly family?: Family;
  /** Ends the probe early, which then rejects with the signal's reason. */
  readonly signal?: AbortSignal;
}

export async function probe(network: Network, plan: ProbePlan): Promise<NatReport> {
  plan.signal?.throwIfAborted();
  // A probe of this host's own server sends nothing to anyone else.
  const nat64 = plan.servers.every(isOnThisHost) ? Promise.resolve(null) : discoverNat64(network.dns);
  const run = (family: Family, over = network): Promise<FamilyReport> =>
    family === (plan.family ?? family)
      ? inSession(over, family, plan.signal, (session) => probeFamily(session, plan))
      : Promise.resolve(emptyReport("not-checked"));
  const overIpv4 = async (): Promise<FamilyReport> => {
    const native = await run(4);
    const prefix = native.status === "no-route" ? (await nat64)?.[0] : undefined;
    if (prefix === undefined) return native;
    const translated = await run(4, throughNat64(network, prefix));
    return translated.status === "no-route" ? native : { ...translated, viaNat64: formatPrefix(prefix) };
  };
  const patienceEndsAt = network.clock.now() + plan.timeoutMs / 2;
  const [ipv4, ipv6] = await Promise.all([overIpv4(), run(6)]);
  // A resolver that is down must not hold up a diagnosis that is otherwise done.
  const answered = new AbortController();
  const impatience = sleep(network.clock, patienceEndsAt - network.clock.now(), answered.signal).then(() =>
    null
  );
  const prefixes = await Promise.race([nat64, impatience]);
  answered.abort();
  plan.signal?.throwIfAborted();
  return {
    ipv4,
    ipv6,
    nat64Prefixes: prefixes && prefixes.map(formatPrefix),
    verdict: verdictOf(ipv4, ipv6),
  };
}

export async function inSession<T>(
  network: Network,
  family: Family,
  signal: AbortSignal | undefined,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  const session = new Session(network, family);
  const close = (): void => session.close();
  signal?.addEventListener("abort", close);
  try {
    if (signal?.aborted) close();
    return await work(session);
  } finally {
    signal?.removeEventListener("abort", close);
    close();
  }
}

function isOnThisHost({ host, address }: ServerUri): boolean {
  return address === undefined ? host === "localhost" : isLoopback(address);
}
