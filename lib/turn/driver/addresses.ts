// Which addresses a server listens and relays on.
import { invalidInput } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import {
  type Address,
  familyOf,
  formatAddress,
  isLinkLocalIpv6,
  isLoopback,
  isUnicast,
  isUnspecified,
  tryParseAddress,
} from "../../ip/endpoint.ts";
import { interfaceAddresses } from "../../os/host_addresses.ts";
import type { RelayHome } from "../server/relay_ports.ts";

export interface ExternalAddress {
  readonly external: Address;
  readonly local: Address | undefined;
}

/** Parses `PUBLIC[/PRIVATE]`. */
export function parseExternalAddress(text: string): ExternalAddress {
  const parts = text.split("/").map((part) => tryParseAddress(part.trim()));
  const [external, local] = parts;
  const isValid = parts.length <= 2 &&
    parts.every((part) => part !== undefined && isUnicast(part) && typeof part === typeof external);
  if (isValid && external !== undefined) return { external, local };
  throw invalidInput(
    `${quote(text)} is not PUBLIC or PUBLIC/PRIVATE`,
    "Write one address, or two of one family, such as 203.0.113.7/10.0.0.7.",
  );
}

export function hostAddresses(): Address[] {
  return [...new Set(interfaceAddresses().map(({ address }) => address))];
}

/** The named addresses, with a wildcard, or none at all, standing for the host's that are not link-local. */
export function expandWildcards(named: readonly Address[], host: readonly Address[]): Address[] {
  const routable = host.filter((address) =>
    typeof address === "number" ? address >>> 16 !== 0xa9fe : !isLinkLocalIpv6(address)
  );
  const ofFamily = (wildcard: Address): Address[] =>
    routable.filter((address) => familyOf(address) === familyOf(wildcard));
  return [
    ...new Set(
      named.length === 0
        ? routable
        : named.flatMap((address) => isUnspecified(address) ? ofFamily(address) : address),
    ),
  ];
}

/** Refuses an external address that stands for none of the homes. */
export function checkExternals(homes: readonly RelayHome[], externals: readonly ExternalAddress[]): void {
  const locals = homes.map(({ local }) => local);
  for (const { external, local } of externals) {
    if (
      local === undefined
        ? locals.some((one) => familyOf(one) === familyOf(external))
        : locals.includes(local)
    ) continue;
    throw invalidInput(
      `external-ip ${formatAddress(external)} stands for ${
        local === undefined ? "no address" : `${formatAddress(local)}, which is no address`
      } that relays are made on`,
      "Name the private address with --relay-ip, or remove that external-ip.",
    );
  }
}

export function relayHomes(locals: readonly Address[], externals: readonly ExternalAddress[]): RelayHome[] {
  return locals.map((local) => {
    const family = locals.filter((one) => familyOf(one) === familyOf(local));
    // Loopback is not behind any NAT, unless it is all there is, as in a test.
    const takesBare = !isLoopback(local) || family.every(isLoopback);
    const bare = externals.filter((one) =>
      one.local === undefined && familyOf(one.external) === familyOf(local) && !locals.includes(one.external)
    );
    if (bare.length > 1) {
      throw invalidInput(
        "two external-ip values of one family name no private address",
        "Write each as PUBLIC/PRIVATE.",
      );
    }
    const match = externals.find((one) => one.local === local) ?? (takesBare ? bare[0] : undefined);
    return { local, external: match?.external ?? local };
  });
}
