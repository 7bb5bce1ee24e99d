import { copyIpv6, type Endpoint, sameIpv6 } from "../../ip/header.ts";
import type { Packet } from "../../ip/packet.ts";
import type { Ipv6Prefix } from "../../ip/prefix.ts";
import { PrefixTable, type PrefixTableData } from "../../ip/prefix_table.ts";
import { isForwardableIpv4, isGlobalIpv4 } from "../../ip/special_addresses.ts";
import { EmbeddingPrefix } from "../../map/rfc6052.ts";
import { Count, type Outcome, PROCEED } from "../counters.ts";
import { type Flow, HAIRPIN, type Mapper, type Outlet } from "../mapper.ts";
import { type Napt, NaptTable } from "../napt/table.ts";
import type { SharedState } from "../shared_state.ts";

export interface Nat64Rules {
  readonly mode: "nat64";
  readonly prefix: Ipv6Prefix;
  readonly strictWkp: boolean;
  readonly napt: Napt;
  /** The IPv6 sources to serve; undefined for any. */
  readonly allowed: PrefixTableData | undefined;
  readonly sharesOwnAddresses: boolean;
  /** Errors from IPv6 routers leave from the ICMP source, rather than from the host's pool address. */
  readonly hasIpv4IcmpSource: boolean;
}

const BY_PREFIX = "prefix";
const BY_BINDING = "binding";

/** Stateful mapping (RFC 6146): IPv6 hosts by their bindings, IPv4 hosts by the prefix. */
export class Nat64Mapper implements Mapper {
  readonly reassembles = true;
  readonly sharesOwnAddresses: boolean;
  readonly #prefix: EmbeddingPrefix;
  readonly #globalOnly: boolean;
  readonly #table: NaptTable;
  readonly #allowed: PrefixTable | undefined;
  readonly #hasIpv4IcmpSource: boolean;

  constructor(rules: Nat64Rules, shared: SharedState, counts: Float64Array) {
    const prefix = this.#prefix = new EmbeddingPrefix(rules.prefix);
    this.sharesOwnAddresses = rules.sharesOwnAddresses;
    this.#globalOnly = rules.strictWkp && prefix.isWellKnown;
    this.#table = new NaptTable(
      rules.napt,
      shared,
      counts,
      (remote, into) => prefix.embedWords(remote, into),
    );
    this.#allowed = rules.allowed && new PrefixTable(rules.allowed);
    this.#hasIpv4IcmpSource = rules.hasIpv4IcmpSource;
  }

  toIpv4(flow: Flow, quoted: Flow | undefined, packet: Packet): Outcome {
    const { source, destination } = flow;
    // Section 5.4: such a source would send the packet round and round.
    if (this.#prefix.holds(source.ipv6)) return Count.dropIllegalSource;
    const from = source.ipv6;
    // An error may come from any router on the way. It needs a session, which only an allowed host can open.
    if (quoted === undefined && (this.#allowed?.lookup(from[0], from[1], from[2], from[3]) ?? 0) < 0) {
      return Count.dropSourceNotAllowed;
    }
    let outcome = this.#extract(destination);
    if (outcome !== PROCEED) return outcome;
    outcome = quoted === undefined
      ? this.#table.outbound(flow, from, packet)
      : this.#mapOutboundQuote(flow, quoted);
    if (outcome !== PROCEED) return outcome;

    source.ipv4 = this.#table.outsideAddress;
    const standsIn = quoted !== undefined && this.#hasIpv4IcmpSource &&
      !sameIpv6(from, quoted.destination.ipv6);
    source.mappedBy = standsIn ? "" : BY_BINDING;
    // Section 3.8.
    return this.#table.pool.portsOf(destination.ipv4) === undefined ? PROCEED : HAIRPIN;
  }

  toIpv6(flow: Flow, quoted: Flow | undefined, hairpinned: boolean, packet: Packet): Outcome {
    const { source, destination } = flow;
    const table = this.#table;
    if (table.pool.portsOf(destination.ipv4) === undefined) return Count.dropUnmappedDestination;
    const hasSource = this.#embed(source);
    if (quoted === undefined) {
      if (!hasSource) return Count.dropNonGlobalAddress;
      // From outside, a pool address would pass for a neighbour behind this translator.
      if (!hairpinned && table.pool.portsOf(source.ipv4) !== undefined) return Count.dropIllegalSource;
      const outcome = table.inbound(flow, packet);
      if (outcome !== PROCEED) return outcome;
    } else {
      if (quoted.source.ipv4 !== destination.ipv4 || !this.#embed(quoted.destination)) {
        return Count.dropUnmappedQuote;
      }
      const outcome = table.inboundError(quoted);
      if (outcome !== PROCEED) return outcome;
      copyIpv6(table.insideAddress, quoted.source.ipv6);
    }
    copyIpv6(table.insideAddress, destination.ipv6);
    destination.mappedBy = BY_BINDING;
    return PROCEED;
  }

  tick(packet: Packet, outlet: Outlet): void {
    this.#table.tick(packet, outlet);
  }

  #mapOutboundQuote({ destination }: Flow, quoted: Flow): Outcome {
    if (!sameIpv6(quoted.source.ipv6, destination.ipv6)) return Count.dropUnmappedQuote;
    quoted.source.ipv4 = destination.ipv4;
    const outcome = this.#table.outboundError(quoted, quoted.destination.ipv6);
    quoted.destination.ipv4 = this.#table.outsideAddress;
    return outcome;
  }

  #extract(remote: Endpoint): Outcome {
    if (!this.#prefix.holds(remote.ipv6)) return Count.dropUnmappedDestination;
    remote.ipv4 = this.#prefix.extractWords(remote.ipv6);
    remote.mappedBy = BY_PREFIX;
    // Here, so that no session is opened for a packet that cannot go.
    if (!isForwardableIpv4(remote.ipv4)) return Count.dropIllegalDestination;
    return this.#globalOnly && !isGlobalIpv4(remote.ipv4) ? Count.dropNonGlobalAddress : PROCEED;
  }

  #embed(remote: Endpoint): boolean {
    const isAccepted = !this.#globalOnly || isGlobalIpv4(remote.ipv4);
    this.#prefix.embedWords(remote.ipv4, remote.ipv6);
    remote.mappedBy = isAccepted ? BY_PREFIX : "";
    return isAccepted;
  }
}
