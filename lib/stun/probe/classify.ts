import { type Endpoint, sameEndpoint } from "../../ip/endpoint.ts";
import type { ClassicNatType, NatBehavior } from "./report.ts";

/** Where one socket appeared to one server address. */
export interface Sighting {
  readonly server: Endpoint;
  readonly mapped: Endpoint;
}

/** `dependent`: the mapping varies with the destination, and the sightings do not show with which part. */
export type Mapping = NatBehavior | "dependent";

/** RFC 5780 section 4.3, for any set of destinations. */
export function classifyMapping(sightings: readonly Sighting[]): Mapping {
  const pairs = sightings.flatMap((one, at) => sightings.slice(0, at).map((other) => [one, other]))
    .filter(([one, other]) => !sameEndpoint(one.server, other.server));
  const has = (sameServerAddress: boolean, sameMapping: boolean): boolean =>
    pairs.some(([one, other]) =>
      (one.server.address === other.server.address) === sameServerAddress &&
      sameEndpoint(one.mapped, other.mapped) === sameMapping
    );
  if (has(true, false)) return "address-and-port-dependent";
  if (has(false, false)) return has(true, true) ? "address-dependent" : "dependent";
  return has(false, true) ? "endpoint-independent" : "unknown";
}

export function isDependent(mapping: Mapping): boolean {
  return mapping !== "endpoint-independent" && mapping !== "unknown";
}

const CONES: Readonly<Record<NatBehavior, ClassicNatType>> = {
  "endpoint-independent": "full-cone",
  "address-dependent": "restricted-cone",
  "address-and-port-dependent": "port-restricted-cone",
  unknown: "unknown",
};

/** RFC 3489 section 10.1, for a path that carries UDP. */
export function classicTypeOf(nat: boolean, mapping: Mapping, filtering: NatBehavior): ClassicNatType {
  if (nat) return isDependent(mapping) ? "symmetric" : mapping === "unknown" ? "unknown" : CONES[filtering];
  if (filtering === "unknown") return "unknown";
  return filtering === "endpoint-independent" ? "open-internet" : "symmetric-firewall";
}
