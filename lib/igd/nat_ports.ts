import { randomInt } from "node:crypto";
import { noRoom } from "./faults.ts";
import type { Mapping, Protocol, Upstream } from "./mapping.ts";

/** Above Linux's ephemeral ports, and far from those of any service that the gateway may start. */
const [FIRST_PORT, PORT_COUNT] = [61000, 4536];

/**
 * A free port of our own NAT, if there is such a NAT. It is random, so that what the server still sends to a
 * deleted mapping does not reach the next one.
 */
export function chooseNatPort(
  upstream: Upstream,
  protocol: Protocol,
  others: readonly Mapping[],
): number | undefined {
  if (!upstream.hasNat) return undefined;
  const used = new Set(others.map(({ natPort }) => natPort));
  const start = randomInt(PORT_COUNT);
  for (let step = 0; step < PORT_COUNT; step++) {
    const port = FIRST_PORT + (start + step) % PORT_COUNT;
    if (!used.has(port) && !upstream.isGatewayPort(protocol, port)) return port;
  }
  throw noRoom("the gateway's own NAT has no free port");
}
