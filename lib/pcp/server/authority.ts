// Every decision on who may do what.
import { timingSafeEqual } from "node:crypto";
import type { Address } from "../../ip/endpoint.ts";
import { contains, hostPrefix } from "../../ip/prefix.ts";
import { RESULT } from "../wire/results.ts";
import type { Mapping, Path } from "./mapping.ts";
import type { PcpPolicy } from "./policy.ts";

/** The right to make mappings for one host, and to change those made with the same nonce. */
export interface Claim {
  readonly host: Address;
  readonly nonce: Uint8Array;
  readonly path: Path;
}

/** The claim, or the result code to refuse with. `isServed` says whether mappings may lead to a host. */
export function authorize(
  request: { readonly path: Path; readonly nonce: Uint8Array; readonly thirdParty?: Address },
  policy: PcpPolicy,
  isServed: (host: Address) => boolean,
): Claim | number {
  const { path, nonce, thirdParty } = request;
  if (policy.auth && path.user === undefined) return RESULT.AUTHENTICATION_REQUIRED;
  const client = hostPrefix(path.client.address);
  // RFC 6887 section 13.1.
  if (thirdParty !== undefined && !policy.thirdParty.some((trusted) => contains(trusted, client))) {
    return RESULT.UNSUPP_OPTION;
  }
  const host = thirdParty ?? client.address;
  return isServed(host) ? { host, nonce, path } : RESULT.NOT_AUTHORIZED;
}

/**
 * Sections 11.3 and 12.3. NAT-PMP has no nonce, so it and PCP cannot touch each other's mappings. The nonce crosses
 * the network in the clear, so it is not enough for a mapping that has an owner.
 */
export function mayChange({ nonce, path }: Claim, mapping: Mapping): boolean {
  const owner = mapping.path.user ?? path.user;
  return mapping.kind !== "static" && owner === path.user && nonce.length === mapping.nonce.length &&
    timingSafeEqual(nonce, mapping.nonce);
}
