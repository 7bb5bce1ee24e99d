import type { Endpoint } from "../../ip/header.ts";
import { contains, type Ipv6Prefix } from "../../ip/prefix.ts";
import { isGlobalIpv4 } from "../../ip/special_addresses.ts";
import { EmbeddingPrefix } from "../../map/rfc6052.ts";
import type { MapRule } from "../../map/rule.ts";
import { Count, type Outcome, PROCEED } from "../counters.ts";
import type { Translation } from "./domain.ts";

/** The IPv4 hosts outside a MAP-T domain (RFC 7599 section 5.1). An endpoint that is refused has no `mappedBy`. */
export class DefaultRule {
  readonly #prefix: EmbeddingPrefix;
  readonly #globalOnly: boolean;

  constructor({ dmr, strictWkp }: Translation) {
    this.#prefix = new EmbeddingPrefix(dmr);
    this.#globalOnly = strictWkp && this.#prefix.isWellKnown;
  }

  holds({ ipv6 }: Endpoint): boolean {
    return this.#prefix.holds(ipv6);
  }

  embed(endpoint: Endpoint): Outcome {
    this.#prefix.embedWords(endpoint.ipv4, endpoint.ipv6);
    return this.#accept(endpoint);
  }

  extract(endpoint: Endpoint): Outcome {
    if (!this.holds(endpoint)) return Count.dropUnmappedDestination;
    endpoint.ipv4 = this.#prefix.extractWords(endpoint.ipv6);
    return this.#accept(endpoint);
  }

  #accept(endpoint: Endpoint): Outcome {
    const isAccepted = !this.#globalOnly || isGlobalIpv4(endpoint.ipv4);
    endpoint.mappedBy = isAccepted ? "dmr" : "";
    return isAccepted ? PROCEED : Count.dropNonGlobalAddress;
  }
}

/** The rules that are a longer match than the default rule for some of its addresses (RFC 7599 section 8.2). */
export function rulesInside(dmr: Ipv6Prefix, rules: readonly MapRule[]): MapRule[] {
  return rules.filter(({ ipv6Prefix }) => ipv6Prefix.length > dmr.length && contains(dmr, ipv6Prefix));
}
