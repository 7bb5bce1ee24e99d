// The Border Relay: RFC 7599 sections 8.3 and 8.4, RFC 7597 section 8, RFC 7596 section 6.2.
import { ipv6ToWords } from "../../ip/address.ts";
import { copyIpv6, sameIpv6 } from "../../ip/header.ts";
import type { MapRule } from "../../map/rule.ts";
import { Count, type Outcome, PROCEED } from "../counters.ts";
import { type Flow, HAIRPIN, type Mapper, type TunnelEnd } from "../mapper.ts";
import { BindingTable, type BindingTableData } from "./binding_table.ts";
import { DefaultRule } from "./default_rule.ts";
import type { Carriage, Encapsulation, Translation } from "./domain.ts";
import { RuleSubscribers } from "./rule_subscribers.ts";
import {
  locateRecipient,
  owns,
  senderPort,
  type Subscribers,
  verifyEnd,
  verifySender,
} from "./subscribers.ts";

export interface BrRules {
  readonly mode: "br";
  readonly carriage: Carriage;
  readonly rules: readonly MapRule[];
  /** For lw4o6, instead of rules. */
  readonly bindings: BindingTableData | undefined;
  /** RFC 7596 section 6.2. */
  readonly refusesHairpins?: boolean;
}

export function createBrMapper({ carriage, rules, bindings, refusesHairpins }: BrRules): Mapper {
  const toSubscriber = refusesHairpins ? Count.dropUnmappedDestination : HAIRPIN;
  if (carriage.type === "map-t") {
    return new TranslatingBr(carriage, new RuleSubscribers(rules, true), toSubscriber);
  }
  return new TunnellingBr(
    carriage,
    bindings ? new BindingTable(bindings) : new RuleSubscribers(rules, false),
    toSubscriber,
  );
}

function routeInward(
  subscribers: Subscribers,
  flow: Flow,
  quoted: Flow | undefined,
  hairpinned: boolean,
): Outcome {
  // From outside, such a source would pass for a subscriber whom this relay has checked.
  if (!hairpinned && subscribers.covers(flow.source.ipv4)) return Count.dropSpoofedSource;
  return locateRecipient(subscribers, flow, quoted);
}

class TranslatingBr implements Mapper {
  readonly reassembles = true;
  readonly keepsIdentifications = true;
  readonly #outside: DefaultRule;
  readonly #subscribers: RuleSubscribers;
  readonly #toSubscriber: Outcome;

  constructor(translation: Translation, subscribers: RuleSubscribers, toSubscriber: Outcome) {
    this.#toSubscriber = toSubscriber;
    this.#outside = new DefaultRule(translation);
    this.#subscribers = subscribers;
  }

  toIpv6(flow: Flow, quoted: Flow | undefined, hairpinned: boolean): Outcome {
    const outcome = routeInward(this.#subscribers, flow, quoted, hairpinned);
    if (outcome !== PROCEED) return outcome;
    const embedded = this.#outside.embed(flow.source);
    if (quoted === undefined) return embedded;
    copyIpv6(flow.destination.ipv6, quoted.source.ipv6);
    return this.#outside.embed(quoted.destination);
  }

  toIpv4(flow: Flow, quoted: Flow | undefined): Outcome {
    const { source, destination } = flow;
    const subscribers = this.#subscribers;
    let outcome = this.#outside.extract(destination);
    if (outcome !== PROCEED) return outcome;
    const port = senderPort(flow, quoted);
    if (quoted !== undefined) {
      const isOurs = sameIpv6(quoted.source.ipv6, destination.ipv6) &&
        subscribers.extract(quoted.destination) &&
        verifyEnd(subscribers, quoted.destination, port) === PROCEED;
      if (!isOurs) return Count.dropUnmappedQuote;
      quoted.source.ipv4 = destination.ipv4;
    }
    outcome = subscribers.extract(source) ? verifyEnd(subscribers, source, port) : Count.dropUnmappedSource;
    if (outcome !== PROCEED) {
      if (quoted === undefined) return outcome;
      // Any router on the way may send an error, but not in a subscriber's name.
      source.mappedBy = "";
    }
    return subscribers.covers(destination.ipv4) ? this.#toSubscriber : PROCEED;
  }
}

class TunnellingBr implements Mapper {
  readonly reassembles = true;
  readonly sharesOwnAddresses = true;
  readonly tunnel: TunnelEnd;
  readonly #subscribers: Subscribers;
  readonly #toSubscriber: Outcome;

  constructor({ br, encapsulationLimit }: Encapsulation, subscribers: Subscribers, toSubscriber: Outcome) {
    this.#toSubscriber = toSubscriber;
    this.#subscribers = subscribers;
    this.tunnel = {
      address: ipv6ToWords(br),
      encapsulationLimit,
      verify: (flow, quoted) => verifySender(subscribers, flow, quoted),
      identify: ({ source }) => subscribers.psidOf(source.ipv6, source.ipv4),
      hasSent: ({ destination }) => owns(subscribers, destination.ipv6, destination.ipv4, destination.port),
    };
  }

  toIpv6(flow: Flow, quoted: Flow | undefined, hairpinned: boolean): Outcome {
    if (!hairpinned) flow.source.mappedBy = "br";
    return routeInward(this.#subscribers, flow, quoted, hairpinned);
  }

  toIpv4({ destination }: Flow): Outcome {
    destination.mappedBy = "br";
    return this.#subscribers.covers(destination.ipv4) ? this.#toSubscriber : PROCEED;
  }
}
