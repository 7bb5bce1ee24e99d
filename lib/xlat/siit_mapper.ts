import type { Endpoint } from "../ip/header.ts";
import type { Ipv6Prefix } from "../ip/prefix.ts";
import { isGlobalIpv4 } from "../ip/special_addresses.ts";
import { EamTable, type EamTableData } from "../map/eam.ts";
import { EmbeddingPrefix } from "../map/rfc6052.ts";
import type { SharedPrefix } from "../map/suffix.ts";
import { Count, type Outcome, PROCEED } from "./counters.ts";
import { type Flow, HAIRPIN, type Mapper } from "./mapper.ts";

export interface SiitRules {
  readonly mode: "siit";
  readonly prefix: Ipv6Prefix;
  readonly eams: EamTableData;
  /** Keeps non-global IPv4 addresses out of the well-known prefix (RFC 6052 section 3.1). */
  readonly strictWkp: boolean;
  /** For a translator that sees every fragment of a datagram, and so can carry fragmented ICMP. */
  readonly reassembles?: boolean;
  /** Addresses that nodes share by the port-range suffix. */
  readonly suffixes?: readonly SharedPrefix[];
}

const BY_EAM = "eam";
export const BY_PREFIX = "prefix";

/** Stateless mapping: an explicit mapping where there is one (RFC 7757), else the prefix (RFC 6052). */
export class SiitMapper implements Mapper {
  readonly reassembles: boolean;
  readonly #prefix: EmbeddingPrefix;
  readonly #eams: EamTable;
  readonly #globalOnly: boolean;

  constructor(rules: SiitRules) {
    this.reassembles = rules.reassembles ?? false;
    this.#prefix = new EmbeddingPrefix(rules.prefix);
    this.#eams = new EamTable(rules.eams);
    this.#globalOnly = rules.strictWkp && this.#prefix.isWellKnown;
  }

  // RFC 7757 section 4.2.1: after a hairpin, each host sees the other under the prefix, which is the
  // address it sent to and the only one whose replies come back through the translator.
  toIpv6({ source, destination }: Flow, quoted: Flow | undefined, hairpinned: boolean): Outcome {
    if (!this.#addressToIpv6(destination, true)) return Count.dropNonGlobalAddress;
    if (quoted === undefined) {
      return this.#addressToIpv6(source, !hairpinned) ? PROCEED : Count.dropNonGlobalAddress;
    }

    if (!this.#addressToIpv6(quoted.source, true) || !this.#addressToIpv6(quoted.destination, !hairpinned)) {
      return Count.dropNonGlobalAddress;
    }
    this.#addressToIpv6(source, !hairpinned || source.ipv4 !== quoted.destination.ipv4);
    return PROCEED;
  }

  toIpv4({ source, destination }: Flow, quoted: Flow | undefined): Outcome {
    if (!this.#addressToIpv4(destination)) return this.#refusal(destination, Count.dropUnmappedDestination);
    const hasSource = this.#addressToIpv4(source);
    if (quoted === undefined) {
      return hasSource ? this.#onward(destination) : this.#refusal(source, Count.dropUnmappedSource);
    }
    if (!this.#addressToIpv4(quoted.source)) return this.#refusal(quoted.source, Count.dropUnmappedQuote);
    if (!this.#addressToIpv4(quoted.destination)) {
      return this.#refusal(quoted.destination, Count.dropUnmappedQuote);
    }
    return this.#onward(quoted.source);
  }

  /** RFC 7757 section 4.2.2: a recipient named under the prefix that also has an explicit mapping. */
  #onward(recipient: Endpoint): Outcome {
    return recipient.mappedBy === BY_PREFIX && this.#eams.hasIpv4(recipient.ipv4) ? HAIRPIN : PROCEED;
  }

  #refusal(endpoint: Endpoint, unmapped: Outcome): Outcome {
    return this.#prefix.holds(endpoint.ipv6) ? Count.dropNonGlobalAddress : unmapped;
  }

  #addressToIpv6(endpoint: Endpoint, useEams: boolean): boolean {
    if (useEams && this.#eams.toIpv6(endpoint)) {
      endpoint.mappedBy = BY_EAM;
      return true;
    }
    this.#prefix.embedWords(endpoint.ipv4, endpoint.ipv6);
    return this.#acceptUnderPrefix(endpoint);
  }

  #addressToIpv4(endpoint: Endpoint): boolean {
    if (this.#eams.toIpv4(endpoint)) {
      endpoint.mappedBy = BY_EAM;
      return true;
    }
    endpoint.mappedBy = "";
    if (!this.#prefix.holds(endpoint.ipv6)) return false;
    endpoint.ipv4 = this.#prefix.extractWords(endpoint.ipv6);
    return this.#acceptUnderPrefix(endpoint);
  }

  #acceptUnderPrefix(endpoint: Endpoint): boolean {
    const accepted = !this.#globalOnly || isGlobalIpv4(endpoint.ipv4);
    endpoint.mappedBy = accepted ? BY_PREFIX : "";
    return accepted;
  }
}
