// A CE's whole DHCP client, without I/O: a prefix or information alone, and then an IPv4 lease if that is best.
import { type Ipv6, ipv6FromWords } from "../../ip/address.ts";
import type { Ipv6Prefix } from "../../ip/prefix.ts";
import { RateLimit } from "../../service/rate_limit.ts";
import { Fault } from "../options.ts";
import {
  ALL_SERVERS_ON_LINK,
  encodeV6Message,
  isRelayMessage,
  parseV6Message,
  type V6Message,
  V6Type,
} from "../wire/v6_message.ts";
import type { Context } from "./context.ts";
import type { Verdict } from "./counters.ts";
import { Delegation } from "./delegation.ts";
import { ServerTimings } from "./exchange.ts";
import { type Answer, Information } from "./information.ts";
import { Ipv4Client } from "./ipv4_client.ts";
import { type Offer, readOffer } from "./offer.ts";
import {
  type Allotment,
  type Choice,
  choose,
  leasedSoftwire,
  namePrefixes,
  type OwnPrefix,
  type Preferences,
  type Softwire,
} from "./softwire.ts";

/** How long silence lasts before the next best is tried as well: time for two retransmissions, or one of DHCPv4. */
const [DELEGATION_PATIENCE_MS, LEASE_PATIENCE_MS] = [5000, 10_000];
/** RFC 8415 section 14.1. */
const [MOST_MESSAGES, RATE_PERIOD_SECONDS] = [20, 10];

export interface Wishes extends Preferences {
  /** Serves where nothing is delegated, instead of the link's own prefixes. */
  readonly prefix: Ipv6Prefix | undefined;
  readonly psidLength: number | undefined;
  /** Whether a client that asks DHCPv6 for information only still leases an IPv4 address. */
  readonly alwaysLeases: boolean;
}

export interface Outgoing {
  readonly bytes: Uint8Array;
  readonly to: Ipv6;
}

/** A softwire, or why there is none. One that is `pending` may come with the next answer. */
export type Outcome = Softwire | { readonly reason: string; readonly pending: boolean };

/** What follows from a server's answer and the prefixes at hand. */
interface Position extends Choice {
  readonly answer: Answer;
  readonly offer: Offer;
  readonly prefixes: readonly OwnPrefix[];
  readonly wishes: Wishes;
}

export class Client {
  wishes: Wishes;
  /** Those that routers advertise on the link, the best first. */
  linkPrefixes: readonly Ipv6Prefix[] = [];
  /** Undefined for a client that asks for information only. */
  readonly delegation: Delegation | undefined;
  ipv4: Ipv4Client | undefined;
  readonly #context: Context;
  readonly #timings = new ServerTimings();
  readonly #rate = new RateLimit(MOST_MESSAGES);
  #information: Information | undefined;
  #position: Position | undefined;
  /** When the next best is tried, if there is still no prefix, or no IPv4 lease. */
  #informAt: number;
  #fallBackAt = 0;
  #isReleasing = false;
  #warned = "";

  constructor(context: Context, wishes: Wishes, asksForPrefix: boolean, now: number) {
    this.#context = context;
    this.wishes = wishes;
    this.delegation = asksForPrefix ? new Delegation(context, this.#timings, now) : undefined;
    this.#informAt = asksForPrefix ? now + DELEGATION_PATIENCE_MS : now;
  }

  get answer(): Answer | undefined {
    return this.delegation?.lease ?? this.#information?.answer;
  }

  get offer(): Offer | undefined {
    return this.#position?.offer;
  }

  /** As of the last `poll`. */
  outcome(now: number): Outcome {
    const [position, lease] = [this.#position, this.ipv4?.lease];
    if (position === undefined) {
      const reason = this.delegation?.isRefused
        ? "the server delegates no prefix"
        : "no DHCPv6 server has answered";
      return { reason, pending: true };
    }
    const { fromContainer, prefersLease } = position;
    if (prefersLease && !this.ipv4) {
      return {
        reason: "the address is leased, and an information-only request takes no lease",
        pending: false,
      };
    }
    const leased = lease && this.#leased(lease);
    if (leased?.br !== undefined) return leased;
    const pending = prefersLease && !lease;
    if (typeof fromContainer !== "string" && (!pending || now >= this.#fallBackAt)) return fromContainer;
    if (pending) return { reason: "no DHCPv4-over-DHCPv6 server has leased an address", pending };
    return { reason: lease ? "the server names no BR for its IPv4 lease" : `${fromContainer}`, pending };
  }

  /** Asks everything again now, as after a change of link. */
  refresh(now: number): void {
    if (this.#isReleasing) return;
    for (const part of [this.delegation, this.#information, this.ipv4]) part?.refresh(now);
    if (this.delegation && !this.answer) this.#putOffInformation(now);
  }

  /** Gives everything back. Go on polling until `delegation` is released. */
  release(now: number): Outgoing[] {
    const outgoing = this.#dropIpv4(now);
    this.delegation?.release(now);
    [this.#isReleasing, this.#information, this.#position] = [true, undefined, undefined];
    return outgoing;
  }

  poll(now: number): Outgoing[] {
    const messages = [this.delegation?.poll(now)];
    if (this.delegation?.lease || this.#isReleasing) this.#putOffInformation(now);
    else if (now >= this.#informAt || this.delegation?.isRefused) {
      messages.push((this.#information ??= new Information(this.#context, this.#timings, now)).poll(now));
    }
    const outgoing = messages.flatMap((message) => address(this.#paced(message, now), []));
    const position = this.#review();
    const leases = position?.prefersLease && (this.delegation !== undefined || this.wishes.alwaysLeases);
    if (!leases) outgoing.push(...this.#dropIpv4(now));
    this.#position = position;
    if (leases) outgoing.push(...this.#pollIpv4(now));
    return outgoing;
  }

  /** `bytes` is kept. */
  receive(bytes: Uint8Array, now: number): Verdict {
    const message = parseV6Message(bytes);
    if (message instanceof Fault) return "dhcpMalformed";
    if (isRelayMessage(message)) return "dhcpUnasked";
    if (message.type === V6Type.dhcpv4Response) return this.ipv4?.receive(message, now) ?? "dhcpUnasked";
    const verdict = this.delegation?.receive(message, now) ?? "dhcpUnasked";
    return verdict === "dhcpUnasked" ? this.#information?.receive(message, now) ?? verdict : verdict;
  }

  /** A message over the limit is as good as lost, and is repeated on its timer. */
  #paced(message: V6Message | undefined, now: number): V6Message | undefined {
    if (!message || this.#rate.allows(now / RATE_PERIOD_SECONDS)) return message;
    this.#context.tally("dhcpRateLimited");
  }

  #putOffInformation(now: number): void {
    [this.#information, this.#informAt] = [undefined, now + DELEGATION_PATIENCE_MS];
  }

  #pollIpv4(now: number): Outgoing[] {
    if (!this.ipv4 || this.ipv4.lease) this.#fallBackAt = now + LEASE_PATIENCE_MS;
    this.ipv4 ??= new Ipv4Client(this.#context, {
      psidLength: () => this.wishes.psidLength,
      sourceFor: (allotment) => ipv6FromWords(this.#leased(allotment).subscriber.ceAddress),
      hasRelay: (allotment) => this.#leased(allotment).br !== undefined,
    }, now);
    return address(this.#paced(this.ipv4.poll(now), now), this.offer?.dhcp4o6Servers ?? []);
  }

  #dropIpv4(now: number): Outgoing[] {
    const message = this.ipv4?.release(now);
    this.ipv4 = undefined;
    return address(message, this.offer?.dhcp4o6Servers ?? []);
  }

  /** There is an IPv4 client only while there is a position. */
  #leased(allotment: Allotment): Softwire {
    const { offer, prefixes, wishes } = this.#position as Position;
    return leasedSoftwire(allotment, offer, prefixes, wishes.legacy);
  }

  #review(): Position | undefined {
    const { answer, wishes } = this;
    if (answer === undefined) return undefined;
    const [last, prefixes] = [this.#position, this.#ownPrefixes()];
    if (
      last?.answer === answer && last.wishes === wishes &&
      namePrefixes(last.prefixes) === namePrefixes(prefixes)
    ) {
      return last;
    }
    const offer = last?.answer.options === answer.options ? last.offer : this.#read(answer);
    return { answer, offer, prefixes, wishes, ...choose(offer, prefixes, wishes) };
  }

  /** RFC 7598 section 8. Each renewal repeats a fault, and the log does not. */
  #read({ options }: Answer): Offer {
    const offer = readOffer(options);
    const { invalid } = offer;
    invalid.forEach(() => this.#context.tally("dhcpContainersInvalid"));
    const text = invalid.slice(0, 3).join("; ");
    if (text !== "" && text !== this.#warned) this.#context.warn(`ignoring an invalid ${text}`);
    this.#warned = text;
    return offer;
  }

  #ownPrefixes(): OwnPrefix[] {
    const { prefix } = this.wishes;
    return this.delegation?.lease?.prefixes.map(({ prefix }) => ({ prefix, source: "delegated" })) ??
      (prefix
        ? [{ prefix, source: "configured" }]
        : this.linkPrefixes.map((prefix) => ({ prefix, source: "ra" })));
  }
}

/** RFC 7341 section 9: a copy for each server, or without any, one for all on the link. */
function address(message: V6Message | undefined, servers: readonly Ipv6[]): Outgoing[] {
  if (message === undefined) return [];
  const bytes = encodeV6Message(message);
  return (servers.length > 0 ? servers : [ALL_SERVERS_ON_LINK]).map((to) => ({ bytes, to }));
}
