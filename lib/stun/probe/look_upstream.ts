// The first routers on the way out. Linux only, without privileges.
import process from "node:process";
import type { Ipv4 } from "../../ip/address.ts";
import type { Endpoint } from "../../ip/endpoint.ts";
import { HopProbe } from "../../os/hop_probe.ts";
import { sleep, SYSTEM_CLOCK } from "../client/clock.ts";
import { encodeMessage } from "../wire/encode.ts";
import { BINDING, newTransactionId } from "../wire/header.ts";
import { isInternal } from "./address_kinds.ts";
import type { Upstream } from "./network.ts";

const MOST_HOPS = 5;
const POLL_MS = 10;
/** Routers limit their ICMP errors, so each hop is asked only a few times. */
const TRIES = 5;

export async function lookUpstream(
  { address, port }: Endpoint,
  waitMs: number,
): Promise<Upstream | undefined> {
  if (process.platform !== "linux" || typeof address !== "number") return undefined;
  const probes: HopProbe[] = [];
  try {
    for (let hops = 1; hops <= MOST_HOPS; hops++) probes.push(new HopProbe(address, port, hops));
  } catch {
    // No glibc, or no permission to call it: the report then says that the path was not checked.
    probes.forEach((probe) => probe.close());
    return undefined;
  }

  const found: (Ipv4 | "end" | undefined)[] = probes.map(() => undefined);
  // Beyond the first public router, private addresses say nothing about this line.
  const relevant = (): typeof found => {
    const last = found.findIndex((hop) => hop === "end" || (hop !== undefined && !isInternal(hop)));
    return last < 0 ? found : found.slice(0, last + 1);
  };
  const pollsPerTry = Math.ceil(waitMs / TRIES / POLL_MS);
  for (let poll = 0; poll < TRIES * pollsPerTry && relevant().includes(undefined); poll++) {
    relevant().forEach((hop, at) => {
      if (hop !== undefined || poll % pollsPerTry !== 0) return;
      probes[at].send(
        encodeMessage({ method: BINDING, class: "request", transactionId: newTransactionId() }),
      );
    });
    await sleep(SYSTEM_CLOCK, POLL_MS);
    probes.forEach((probe, at) => found[at] ??= probe.poll());
  }
  probes.forEach((probe) => probe.close());
  const routers = relevant().filter((hop) => hop !== "end").map((hop) => hop ?? null);
  return { routers };
}
