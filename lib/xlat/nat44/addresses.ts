import type { Ipv4 } from "../../ip/address.ts";
import { WELL_KNOWN_PREFIX } from "../../map/rfc6052.ts";
import type { Rules, TranslatorConfig } from "../config.ts";
import { DUMMY_IPV4, embedOwnAddress } from "../own_address.ts";

export function hasIpv6Side({ mode }: Rules): boolean {
  return mode !== "nat44" && mode !== "cpe";
}

/** The core wants an IPv6 address too, so it gets the local-use one that any translator has by default. */
export function ipv4OnlyAddresses(
  ipv4Address: Ipv4 = DUMMY_IPV4,
): Pick<TranslatorConfig, "ipv4Address" | "ipv6Address" | "icmpSources"> {
  return { ipv4Address, ipv6Address: embedOwnAddress(DUMMY_IPV4, WELL_KNOWN_PREFIX, true), icmpSources: [] };
}
