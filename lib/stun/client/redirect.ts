// RFC 8489 section 10.
import { type Endpoint, familyOf, sameEndpoint } from "../../ip/endpoint.ts";
import { isSafeReferral } from "../referral.ts";
import type { Attribute } from "../wire/attribute.ts";
import { ALTERNATE_DOMAIN, ALTERNATE_SERVER, ERROR_CODE } from "../wire/attributes.ts";
import { TRY_ALTERNATE } from "../wire/error_codes.ts";
import type { Message } from "../wire/message.ts";
import { StunFailure } from "./failure.ts";
import { isSecure, type Target } from "./transport.ts";
import { isDomainName } from "./uri.ts";

const MOST_REDIRECTS = 5;

/**
 * Where a 300 sends the client next, or undefined for any other response. `tried` lists the targets of this
 * request so far, and ends with the one that answered. A loop or an unusable address is a `StunFailure`.
 */
export function redirectOf(
  response: Message,
  tried: readonly Target[],
  naming: Attribute<Endpoint> = ALTERNATE_SERVER,
): Target | undefined {
  if (response.class !== "error" || response.get(ERROR_CODE)?.code !== TRY_ALTERNATE.code) return undefined;
  const from = tried[tried.length - 1];
  const refuse = (fault: string): StunFailure => new StunFailure("redirect", from, fault);
  const own = from.endpoint.address;
  const offered = response.getAll(naming).filter((endpoint) => endpoint !== undefined)
    .filter((endpoint) => isSafeReferral(endpoint, own));
  const endpoint = offered.find(({ address }) => familyOf(address) === familyOf(own)) ?? offered.at(0);
  if (endpoint === undefined) throw refuse("redirects without naming a usable server");
  if (tried.some((target) => sameEndpoint(target.endpoint, endpoint))) throw refuse("redirects in a loop");
  if (tried.length > MOST_REDIRECTS) throw refuse(`redirects again after ${MOST_REDIRECTS} redirections`);
  const domain = isSecure(from.protocol) ? response.get(ALTERNATE_DOMAIN) : undefined;
  if (domain !== undefined && !isDomainName(domain)) throw refuse("redirects to a domain that is not a name");
  return { protocol: from.protocol, endpoint, serverName: domain ?? from.serverName };
}
