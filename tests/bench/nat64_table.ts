// A NAT64 in a `nat64Lab`, and its table filled from the IPv6 host.
import { startNatkit } from "../lab/topologies.ts";
import { onThisRuntime } from "../support/cli.ts";
import { STRIDE } from "./nat64_flood.ts";

export const MANY = 1_000_000;
export const NAT64 = ["xlat", "nat64", "--datapath", "userspace"];
export const LARGE_POOL = "11.8.0.0/26";

/** The gateway discards what comes out of a flood. */
export function startFloodable(lab, executable, ...flags) {
  lab.gateway.must("ip route add blackhole 11.9.9.9");
  return startNatkit(lab.gateway, [...NAT64, "--pool", LARGE_POOL, ...flags], [executable]);
}

export function flood(lab, flows, packets, stride) {
  lab.host6.must([...onThisRuntime("tests/bench/nat64_flood.ts"), ...[flows, packets, stride].map(String)]);
}

/** The sender outruns the translator at times, so some flows need another try. */
export function fillTable(lab) {
  for (let pass = 0; pass < 5 && lab.services()[0].sessions < MANY; pass++) {
    flood(lab, MANY, MANY, STRIDE + 2 * pass);
  }
}
