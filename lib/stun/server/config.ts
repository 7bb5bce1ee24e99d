import { invalidInput } from "../../base/errors.ts";
import {
  type Address,
  type Endpoint,
  familyOf,
  formatAddress,
  formatEndpoint,
  isUnicast,
  isUnspecified,
  parseEndpoint,
  sameEndpoint,
  splitHostPort,
} from "../../ip/endpoint.ts";

/** Where to listen. With an alternate, on all four pairings of the two addresses and the two ports. */
export interface Site {
  readonly primary: Endpoint;
  readonly alternate?: Endpoint;
}

/** Names, passwords and the realm have been through `opaqueString`. */
export type Authentication =
  | { readonly mechanism: "none" | "shared-secret" }
  | { readonly mechanism: "short-term"; readonly users: ReadonlyMap<string, string> }
  | {
    readonly mechanism: "long-term";
    readonly users: ReadonlyMap<string, string>;
    readonly realm: string;
    readonly anonymity: boolean;
  };

/** How requests are answered. It can change while the server runs. */
export interface Policy {
  readonly authentication: Authentication;
  readonly software: string | undefined;
  readonly allowResponseAddress: boolean;
  /** For a server behind a one-to-one NAT: the public form of each local address. */
  readonly externalAddresses: ReadonlyMap<Address, Address>;
  /** Servers to send every client to. */
  readonly redirects: readonly Endpoint[];
  readonly redirectDomain: string | undefined;
}

export const OPEN_POLICY: Policy = {
  authentication: { mechanism: "none" },
  software: undefined,
  allowResponseAddress: false,
  externalAddresses: new Map(),
  redirects: [],
  redirectDomain: undefined,
};

export interface ResponderConfig extends Policy {
  readonly sites: readonly Site[];
  /** Random bytes behind nonces and shared secrets. */
  readonly secret: Uint8Array;
}

export function endpointsOf({ primary, alternate }: Site): Endpoint[] {
  if (alternate === undefined) return [primary];
  return [primary, alternate].flatMap(({ address }) =>
    [primary, alternate].map(({ port }) => ({ address, port }))
  );
}

/** Checks an address to listen on against those already accepted. */
export function addSite(sites: readonly Site[], primary: Endpoint): Site[] {
  if (!isUnicast(primary.address) && !isUnspecified(primary.address)) throw notOneHost(primary);
  return withoutOverlap([...sites, { primary }]);
}

/** Without a port, an alternate takes the one after its primary's. */
export interface Alternate {
  readonly address: Address;
  readonly port: number | undefined;
}

export function parseAlternate(text: string): Alternate {
  return { address: parseEndpoint(text, 0, 0).address, port: splitHostPort(text, 0).port };
}

/** Gives an alternate to the first site of its family that has none. */
export function addAlternate(sites: readonly Site[], { address, port }: Alternate): Site[] {
  const text = formatAddress(address);
  const at = sites.findIndex((site) =>
    familyOf(site.primary.address) === familyOf(address) && !site.alternate
  );
  if (at < 0) {
    throw invalidInput(
      `${text} has no IPv${familyOf(address)} listening address to go with`,
      "Give one alternate for each listening address, in the same order and family.",
    );
  }
  const { primary } = sites[at];
  const alternate = {
    address,
    port: port ?? (primary.port === 65535 ? 65534 : primary.port && primary.port + 1),
  };
  if (isUnspecified(primary.address)) {
    throw invalidInput(
      `${text} cannot be the alternate of the wildcard ${formatEndpoint(primary)}`,
      "Listen on one address of this host, and give another as the alternate.",
    );
  }
  if (!isUnicast(address)) throw notOneHost(alternate);
  if (address === primary.address || (alternate.port === primary.port && primary.port !== 0)) {
    throw invalidInput(
      `${formatEndpoint(alternate)} must differ from ${formatEndpoint(primary)} in both address and port`,
      "RFC 5780 needs two addresses and two ports. Leave the port out to use the next one.",
    );
  }
  return withoutOverlap(sites.with(at, { primary, alternate }));
}

function withoutOverlap(sites: Site[]): Site[] {
  const endpoints = sites.flatMap(endpointsOf).filter(({ port }) => port !== 0);
  for (const [at, one] of endpoints.entries()) {
    const other = endpoints.slice(0, at).find((earlier) => covers(earlier, one) || covers(one, earlier));
    if (other) {
      throw invalidInput(`${formatEndpoint(one)} overlaps ${formatEndpoint(other)}`, "Keep one of the two.");
    }
  }
  return sites;
}

/** Without repeats, and without those that a wildcard among them covers. */
export function fewestCovering(endpoints: readonly Endpoint[]): Endpoint[] {
  return endpoints.filter((one, at) =>
    !endpoints.some((other, place) => covers(other, one) && (place < at || !sameEndpoint(other, one)))
  );
}

function covers(outer: Endpoint, inner: Endpoint): boolean {
  const isWider = isUnspecified(outer.address) && familyOf(outer.address) === familyOf(inner.address);
  return isWider ? outer.port === inner.port : sameEndpoint(outer, inner);
}

function notOneHost({ address }: Endpoint): Error {
  return invalidInput(
    `${formatAddress(address)} is not the address of one host`,
    "Give an address of this host.",
  );
}
