import type { Ipv4 } from "../../ip/address.ts";
import type { Endpoint } from "../../ip/header.ts";
import type { Packet } from "../../ip/packet.ts";
import type { Ipv6Prefix } from "../../ip/prefix.ts";
import { isGlobalIpv4 } from "../../ip/special_addresses.ts";
import { EamTable, type EamTableData } from "../../map/eam.ts";
import { EmbeddingPrefix } from "../../map/rfc6052.ts";
import { Count, type Outcome, PROCEED } from "../counters.ts";
import type { Flow, Mapper } from "../mapper.ts";
import { type LeaseMemory, LeaseTable } from "./leases.ts";

export interface TaygaRules {
  readonly mode: "tayga";
  readonly prefix: Ipv6Prefix | undefined;
  readonly eams: EamTableData;
  readonly strictWkp: boolean;
  readonly leases: LeaseMemory | undefined;
  /** The addresses of the translator and its device, which are never leased. */
  readonly ownAddresses: readonly Ipv4[];
}

export function openLeases({ leases, eams, ownAddresses }: TaygaRules): LeaseTable | undefined {
  const maps = new EamTable(eams);
  const own = Int32Array.from(ownAddresses);
  return leases && new LeaseTable(leases, (ipv4) => own.includes(ipv4) || maps.hasIpv4(ipv4));
}

/** TAYGA's mapping: a static map, else the dynamic pool, else the prefix. Any of the three may be absent. */
export class TaygaMapper implements Mapper {
  readonly #prefix: EmbeddingPrefix | undefined;
  readonly #eams: EamTable;
  readonly #leases: LeaseTable | undefined;
  readonly #globalOnly: boolean;
  #now = 0;

  constructor(rules: TaygaRules) {
    this.#prefix = rules.prefix && new EmbeddingPrefix(rules.prefix);
    this.#eams = new EamTable(rules.eams);
    this.#leases = openLeases(rules);
    this.#globalOnly = rules.strictWkp && this.#prefix?.isWellKnown === true;
  }

  toIpv6({ source, destination }: Flow, quoted: Flow | undefined, _: boolean, packet: Packet): Outcome {
    this.#now = (packet.time / 1000) | 0;
    let outcome = this.#addressToIpv6(destination, Count.dropUnmappedDestination);
    if (outcome !== PROCEED) return outcome;
    outcome = this.#addressToIpv6(source, Count.dropUnmappedSource);
    if (quoted === undefined) return outcome;
    outcome = this.#addressToIpv6(quoted.source, Count.dropUnmappedQuote);
    return outcome === PROCEED ? this.#addressToIpv6(quoted.destination, Count.dropUnmappedQuote) : outcome;
  }

  toIpv4({ source, destination }: Flow, quoted: Flow | undefined, packet: Packet): Outcome {
    this.#now = (packet.time / 1000) | 0;
    let outcome = this.#addressToIpv4(destination, Count.dropUnmappedDestination, false);
    if (outcome !== PROCEED) return outcome;
    // A router that only sends an error takes no lease.
    outcome = this.#addressToIpv4(source, Count.dropUnmappedSource, quoted === undefined);
    if (quoted === undefined) return outcome;
    outcome = this.#addressToIpv4(quoted.source, Count.dropUnmappedQuote, false);
    return outcome === PROCEED
      ? this.#addressToIpv4(quoted.destination, Count.dropUnmappedQuote, false)
      : outcome;
  }

  #addressToIpv6(endpoint: Endpoint, unmapped: Outcome): Outcome {
    endpoint.mappedBy = "";
    if (this.#eams.toIpv6(endpoint)) return mapped(endpoint, "map");
    if (this.#leases?.inPool(endpoint.ipv4)) {
      return this.#leases.toIpv6(endpoint, this.#now) ? mapped(endpoint, "lease") : unmapped;
    }
    if (this.#prefix === undefined) return unmapped;
    this.#prefix.embedWords(endpoint.ipv4, endpoint.ipv6);
    return this.#underPrefix(endpoint);
  }

  #addressToIpv4(endpoint: Endpoint, unmapped: Outcome, mayLease: boolean): Outcome {
    endpoint.mappedBy = "";
    if (this.#eams.toIpv4(endpoint)) return mapped(endpoint, "map");
    if (this.#prefix?.holds(endpoint.ipv6)) {
      const ipv4 = endpoint.ipv4 = this.#prefix.extractWords(endpoint.ipv6);
      // That IPv4 address stands for another IPv6 address, which would get the replies.
      return this.#eams.hasIpv4(ipv4) || this.#leases?.inPool(ipv4) ? unmapped : this.#underPrefix(endpoint);
    }
    if (this.#leases === undefined) return unmapped;
    if (this.#leases.toIpv4(endpoint, this.#now, mayLease)) return mapped(endpoint, "lease");
    return mayLease ? Count.dropPoolExhausted : unmapped;
  }

  #underPrefix(endpoint: Endpoint): Outcome {
    return this.#globalOnly && !isGlobalIpv4(endpoint.ipv4)
      ? Count.dropNonGlobalAddress
      : mapped(endpoint, "prefix");
  }
}

function mapped(endpoint: Endpoint, by: string): Outcome {
  endpoint.mappedBy = by;
  return PROCEED;
}
