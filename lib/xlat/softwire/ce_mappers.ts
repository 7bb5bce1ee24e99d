// The Customer Edge: RFC 7599 sections 8.1 and 8.2, RFC 7597 section 8, RFC 7596 section 5.2.
import { type Ipv6, ipv6ToWords } from "../../ip/address.ts";
import { copyIpv6, type Endpoint, type Header, sameIpv6 } from "../../ip/header.ts";
import type { Packet } from "../../ip/packet.ts";
import type { MapRule } from "../../map/rule.ts";
import { RuleMapper } from "../../map/rule_mapper.ts";
import { Count, type Outcome, PROCEED } from "../counters.ts";
import type { Flow, Mapper, Outlet, TunnelEnd } from "../mapper.ts";
import type { SharedState } from "../shared_state.ts";
import { DefaultRule, rulesInside } from "./default_rule.ts";
import type { Carriage, Encapsulation, Translation } from "./domain.ts";
import { RuleSubscribers } from "./rule_subscribers.ts";
import { Share, type ShareRules } from "./share.ts";
import { locateRecipient, senderPort, verifyEnd, verifySender } from "./subscribers.ts";

export interface CeRules {
  readonly mode: "ce";
  readonly carriage: Carriage;
  /** The Basic Mapping Rule, and the address that it gives this CE. */
  readonly rule: MapRule;
  readonly address: Ipv6;
  /** The Forwarding Mapping Rules: the other CEs that are reached directly. */
  readonly mesh: readonly MapRule[];
  readonly share: ShareRules;
}

export function createCeMapper(rules: CeRules, shared: SharedState, counts: Float64Array): Mapper {
  const { carriage } = rules;
  const share = new Share(rules.share, shared, counts);
  return carriage.type === "map-t"
    ? new TranslatingCe(rules, carriage, share)
    : new TunnellingCe(rules, carriage, share);
}

class TranslatingCe implements Mapper {
  readonly reassembles = true;
  readonly sharesOwnAddresses = true;
  readonly #rule: RuleMapper;
  readonly #address: Int32Array;
  readonly #outside: DefaultRule;
  readonly #mesh: RuleSubscribers;
  readonly #insideDefault: RuleSubscribers | undefined;
  readonly #share: Share;
  readonly #scratch = new Int32Array(4);

  constructor({ rule, address, mesh }: CeRules, translation: Translation, share: Share) {
    this.#rule = new RuleMapper(rule);
    this.#address = ipv6ToWords(address);
    this.#outside = new DefaultRule(translation);
    this.#mesh = new RuleSubscribers(mesh, true);
    const inside = rulesInside(translation.dmr, mesh);
    this.#insideDefault = inside.length > 0 ? new RuleSubscribers(inside, true) : undefined;
    this.#share = share;
  }

  carriesPing({ source, version }: Header): boolean {
    return version === 6 && this.#extractRemote(source, source.port) === PROCEED;
  }

  toIpv6(flow: Header, quoted: Flow | undefined, _hairpinned: boolean, packet: Packet): Outcome {
    const { source, destination } = flow;
    let outcome = locateRecipient(this.#mesh, flow, quoted);
    if (outcome !== PROCEED) outcome = this.#outside.embed(destination);
    if (outcome === PROCEED) outcome = this.#share.outbound(flow, quoted, packet);
    if (outcome !== PROCEED) return outcome;
    this.#writeOwn(source.ipv4, source.ipv6);
    if (quoted !== undefined) {
      copyIpv6(destination.ipv6, quoted.source.ipv6);
      this.#writeOwn(quoted.destination.ipv4, quoted.destination.ipv6);
    }
    return PROCEED;
  }

  toIpv4(flow: Header, quoted: Flow | undefined, packet: Packet): Outcome {
    const { source, destination } = flow;
    if (!this.#extractOwn(destination)) return Count.dropUnmappedDestination;
    const port = senderPort(flow, quoted);
    const outcome = this.#extractRemote(source, port);
    if (quoted === undefined) {
      if (outcome !== PROCEED) return outcome;
    } else if (
      !this.#extractOwn(quoted.source) || this.#extractRemote(quoted.destination, port) !== PROCEED
    ) {
      return Count.dropUnmappedQuote;
    } else if (outcome !== PROCEED) {
      source.mappedBy = "";
    }
    return this.#share.inbound(flow, quoted, packet);
  }

  tick(packet: Packet, outlet: Outlet): void {
    this.#share.tick(packet, outlet);
  }

  #writeOwn(inside: number, into: Int32Array): void {
    copyIpv6(this.#address, into);
    this.#rule.writeHostBits(this.#share.outsideOf(inside), into);
  }

  #extractOwn(endpoint: Endpoint): boolean {
    endpoint.ipv4 = this.#share.address | this.#rule.hostBitsOf(endpoint.ipv6);
    this.#writeOwn(endpoint.ipv4, this.#scratch);
    return sameIpv6(this.#scratch, endpoint.ipv6);
  }

  #extractRemote(endpoint: Endpoint, port: number): Outcome {
    if (this.#outside.holds(endpoint) && !this.#insideDefault?.extract(endpoint)) {
      return this.#outside.extract(endpoint);
    }
    return this.#mesh.extract(endpoint) ? verifyEnd(this.#mesh, endpoint, port) : Count.dropUnmappedSource;
  }
}

class TunnellingCe implements Mapper {
  readonly reassembles = true;
  readonly sharesOwnAddresses = true;
  readonly tunnel: TunnelEnd;
  readonly #br: Int32Array;
  readonly #mesh: RuleSubscribers;
  readonly #share: Share;

  constructor({ address, mesh }: CeRules, { br, encapsulationLimit }: Encapsulation, share: Share) {
    this.#br = ipv6ToWords(br);
    this.#mesh = new RuleSubscribers(mesh, false);
    this.#share = share;
    this.tunnel = {
      address: ipv6ToWords(address),
      encapsulationLimit,
      replySource: share.address,
      verify: (flow, quoted) => this.#verify(flow, quoted),
      identify: ({ source }) =>
        sameIpv6(source.ipv6, this.#br) ? 0 : this.#mesh.psidOf(source.ipv6, source.ipv4),
      hasSent: ({ source }) => share.holds(source.ipv4),
    };
  }

  toIpv6(flow: Header, quoted: Flow | undefined, _hairpinned: boolean, packet: Packet): Outcome {
    if (locateRecipient(this.#mesh, flow, quoted) !== PROCEED) {
      copyIpv6(this.#br, flow.destination.ipv6);
      flow.destination.mappedBy = "br";
    }
    return this.#share.rewriteOutbound(flow, quoted, packet);
  }

  toIpv4(flow: Header, quoted: Flow | undefined, packet: Packet): Outcome {
    return this.#share.inbound(flow, quoted, packet);
  }

  tick(packet: Packet, outlet: Outlet): void {
    this.#share.tick(packet, outlet);
  }

  /** RFC 7597 section 8.1. */
  #verify(flow: Flow, quoted: Flow | undefined): Outcome {
    if (!this.#share.holds(flow.destination.ipv4)) return Count.dropForeignDestination;
    flow.source.mappedBy = "br";
    return sameIpv6(flow.source.ipv6, this.#br) ? PROCEED : verifySender(this.#mesh, flow, quoted);
  }
}
