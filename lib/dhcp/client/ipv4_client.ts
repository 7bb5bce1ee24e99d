// A DHCPv4 client (RFC 2131 section 4.4) over DHCPv6 (RFC 7341), for a shared address (RFC 7618) and its
// softwire (RFC 8539). It never probes the address: the neighbours that share it would answer.
import { crc32 } from "node:zlib";
import { formatIpv6, type Ipv6 } from "../../ip/address.ts";
import type { DhcpOption } from "../options.ts";
import { option, UINT32 } from "../wire/codec.ts";
import { BLANK_V4_MESSAGE, encodeV4Message } from "../wire/v4_message.ts";
import * as v4 from "../wire/v4_options.ts";
import { UNICAST_FLAG, type V6Message, V6Type } from "../wire/v6_message.ts";
import { DHCPV4_MESSAGE, OPTION_REQUEST, S46_BIND_PREFIX, S46_BR } from "../wire/v6_options.ts";
import type { Context } from "./context.ts";
import type { Verdict } from "./counters.ts";
import { deadlineAfter } from "./exchange.ts";
import { type Ipv4Answer, readIpv4Answer } from "./ipv4_answer.ts";
import type { Allotment } from "./softwire.ts";

/** RFC 2131 sections 4.1 and 4.4.5. */
const [FIRST_TIMEOUT_MS, LONGEST_TIMEOUT_MS, LEAST_RENEWAL_TIMEOUT_MS] = [4000, 64_000, 60_000];
const REQUEST_ATTEMPTS = 4;
const ETHERNET = 1;
/** How long an offer waits for a better one. */
const COLLECTION_MS = 500;
/** RFC 8539 section 7.5. */
const WRONG_SOURCE_PAUSE_MS = 60_000;
const WANTED = [v4.LEASE_TIME, v4.RENEWAL_TIME, v4.REBINDING_TIME, v4.SOFTWIRE_SOURCE, v4.PORT_PARAMS]
  .map(({ code }) => code);

export interface Ipv4Lease extends Ipv4Answer {
  readonly source: Ipv6;
  readonly renewAt: number;
  readonly rebindAt: number;
  readonly validUntil: number;
}

export interface Ipv4Wishes {
  /** The size of port set to hint at. */
  psidLength(): number | undefined;
  /** The CE's end of the tunnel, if it takes this. */
  sourceFor(allotment: Allotment): Ipv6;
  /** Whether the other end is known. */
  hasRelay(allotment: Allotment): boolean;
}

export class Ipv4Client {
  state: "discovering" | "requesting" | "bound" | "renewing" | "rebinding" = "discovering";
  lease: Ipv4Lease | undefined;
  readonly #context: Context;
  readonly #wishes: Ipv4Wishes;
  readonly #identifier: Uint8Array;
  /** The best offer so far, and then the one requested. */
  #offer: Ipv4Answer | undefined;
  #previous: Allotment | undefined;
  #transactionId = 0;
  #sent = 0;
  #startedAt = 0;
  #seconds = 0;
  #sentAt = 0;
  #dueAt = 0;
  #pause = 0;
  /** A link that has just come up often loses the first message, so it is repeated soon. */
  #isRefreshing = false;

  constructor(context: Context, wishes: Ipv4Wishes, now: number) {
    this.#context = context;
    this.#wishes = wishes;
    this.#identifier = v4.nodeSpecificIdentifier(context.iaid, context.duid);
    this.#enter("discovering", now);
  }

  /** Asks again now, as after a change of link. */
  refresh(now: number): void {
    this.#enter(this.#isExtending() ? "rebinding" : "discovering", now);
    this.#isRefreshing = true;
  }

  /** RFC 7618 section 7: call it when the messages have a new source address. The lease serves meanwhile. */
  rediscover(now: number): void {
    this.#enter("discovering", now);
  }

  /** The DHCPRELEASE, if there is a lease. No answer comes to it. */
  release(now: number): V6Message | undefined {
    const { lease } = this;
    this.lease = undefined;
    this.#enter("discovering", now);
    return lease && this.#query(v4.V4Type.release, lease.address, UNICAST_FLAG, [
      option(v4.SERVER_IDENTIFIER, lease.server),
      ...portsOf(lease),
    ]);
  }

  poll(now: number): V6Message | undefined {
    this.#advance(now);
    if (now < this.#dueAt) return undefined;
    const { state, lease } = this;
    this.#sentAt = now;
    this.#dueAt = now + this.#nextTimeout(now);
    this.#sent++;
    // RFC 2131 section 3.1: a DHCPREQUEST repeats that of its DHCPDISCOVER.
    if (state !== "requesting") this.#seconds = Math.min(0xffff, (now - this.#startedAt) / 1000);
    if (!lease || !this.#isExtending()) return this.#offer ? this.#request(this.#offer) : this.#discover();
    return this.#query(v4.V4Type.request, lease.address, state === "renewing" ? UNICAST_FLAG : 0, [
      ...portsOf(lease),
      option(v4.SOFTWIRE_SOURCE, lease.source),
    ]);
  }

  receive(response: V6Message, now: number): Verdict {
    const answer = this.#sent === 0
      ? "dhcpUnasked"
      : readIpv4Answer(response, this.#transactionId, this.#identifier);
    if (typeof answer === "string") return answer;
    if (this.state === "discovering") {
      if (answer.type !== v4.V4Type.offer) return "dhcpUnasked";
      if (!this.#offer) this.#dueAt = now + COLLECTION_MS;
      if (!this.#offer || this.#misfit(answer) < this.#misfit(this.#offer)) this.#offer = answer;
      return "dhcpAccepted";
    }
    const asked = this.#offer ?? this.lease;
    if (this.state !== "rebinding" && answer.server !== asked?.server) return "dhcpUnasked";
    if (answer.type === "nak") {
      this.#startOver(now + this.#pause);
      [this.#previous, this.#pause] = [undefined, Math.min(this.#pause * 2 + 1000, LONGEST_TIMEOUT_MS)];
      return "dhcpRefusals";
    }
    if (answer.type !== v4.V4Type.ack || !asked) return "dhcpUnasked";
    // RFC 7618 section 6: an acknowledgement repeats the port set. Without it we would take our neighbours' ports.
    if (asked.ports?.psidLength && !answer.ports) return "dhcpMalformed";
    return this.#bind({ ...answer, br: answer.br ?? asked.br, bindPrefix: asked.bindPrefix }, asked, now);
  }

  #isExtending(): boolean {
    return this.state !== "discovering" && this.state !== "requesting";
  }

  #nextTimeout(now: number): number {
    const { state, lease } = this;
    if (lease && this.#isExtending() && !(this.#isRefreshing && this.#sent < REQUEST_ATTEMPTS - 1)) {
      const end = state === "renewing" ? lease.rebindAt : lease.validUntil;
      return Math.max((end - now) / 2, LEAST_RENEWAL_TIMEOUT_MS);
    }
    return Math.min(FIRST_TIMEOUT_MS * 2 ** this.#sent, LONGEST_TIMEOUT_MS) + this.#context.random() * 2000 -
      1000;
  }

  #bind(answer: Ipv4Answer, asked: Allotment, now: number): Verdict {
    const source = this.#wishes.sourceFor(asked);
    if ((answer.source ?? source) !== source) {
      this.#context.warn(`the DHCPv4 server did not take ${formatIpv6(source)} as the tunnel's end`);
      this.#startOver(now + WRONG_SOURCE_PAUSE_MS);
      return "dhcpRefusals";
    }
    const { leaseTime, t1 = 0, t2 = 0 } = answer;
    const validUntil = deadlineAfter(this.#sentAt, leaseTime);
    const at = (seconds: number, share: number): number =>
      this.#sentAt +
      (seconds > 0 && seconds < leaseTime ? seconds * 1000 : (validUntil - this.#sentAt) * share);
    this.lease = { ...answer, source, renewAt: at(t1, 0.5), rebindAt: at(t2, 0.875), validUntil };
    [this.#previous, this.#pause] = [answer, 0];
    this.#enter("bound", Infinity);
    return "dhcpAccepted";
  }

  #advance(now: number): void {
    const { state, lease } = this;
    if (lease && now >= lease.validUntil) this.#startOver(now);
    else if (lease && this.#wishes.sourceFor(lease) !== lease.source) {
      // RFC 7618 section 7: a new IPv6 address starts with a DHCPDISCOVER.
      this.lease = undefined;
      this.#startOver(now);
    } else if (!lease || !this.#isExtending()) {
      if (!this.#offer || now < this.#dueAt) return;
      // A DHCPREQUEST keeps the transaction of its offer.
      if (state === "discovering") [this.state, this.#sent] = ["requesting", 0];
      else if (this.#sent >= REQUEST_ATTEMPTS) this.#enter("discovering", now);
    } else if (state !== "rebinding" && now >= lease.rebindAt) this.#enter("rebinding", now);
    else if (state === "bound" && now >= lease.renewAt) this.#enter("renewing", now);
  }

  #startOver(start: number): void {
    if (this.lease) this.#context.tally("dhcpLeasesLost");
    this.lease = undefined;
    this.#enter("discovering", start);
  }

  #enter(state: Ipv4Client["state"], start: number): void {
    [this.state, this.#offer, this.#sent, this.#startedAt, this.#dueAt] = [state, undefined, 0, start, start];
    this.#isRefreshing = false;
    this.#transactionId = Math.floor(this.#context.random() * 2 ** 32);
  }

  /** RFC 7618 section 5: without a hint, a whole address is best. One that gives no softwire is worst. */
  #misfit(offer: Allotment): number {
    if (!this.#wishes.hasRelay(offer)) return Infinity;
    return Math.abs((offer.ports?.psidLength ?? 0) - (this.#wishes.psidLength() ?? 0));
  }

  /** RFC 7618 section 7: it names the last lease, or else a size alone. */
  #discover(): V6Message {
    const [previous, psidLength] = [this.#previous, this.#wishes.psidLength()];
    const hint = psidLength ? [option(v4.PORT_PARAMS, { offset: 0, psidLength, psid: 0 })] : [];
    const wishes = previous ? [option(v4.REQUESTED_ADDRESS, previous.address), ...portsOf(previous)] : hint;
    return this.#query(v4.V4Type.discover, 0, 0, wishes);
  }

  #request(offer: Ipv4Answer): V6Message {
    return this.#query(v4.V4Type.request, 0, 0, [
      option(v4.SERVER_IDENTIFIER, offer.server),
      option(v4.REQUESTED_ADDRESS, offer.address),
      ...portsOf(offer),
      option(v4.SOFTWIRE_SOURCE, this.#wishes.sourceFor(offer)),
    ]);
  }

  #query(type: number, ciaddr: number, flags: number, more: readonly DhcpOption[]): V6Message {
    const asks = type !== v4.V4Type.release;
    const message = encodeV4Message({
      ...BLANK_V4_MESSAGE,
      // Servers expect one, and the link may have none. This locally administered one is as stable as the DUID.
      hardwareType: ETHERNET,
      hardwareAddress: Uint8Array.of(2, 0, ...UINT32.encode(crc32(this.#identifier))),
      transactionId: this.#transactionId,
      seconds: asks ? this.#seconds : 0,
      ciaddr,
      options: [
        option(v4.MESSAGE_TYPE, type),
        option(v4.CLIENT_IDENTIFIER, this.#identifier),
        ...asks ? [option(v4.PARAMETER_REQUESTS, WANTED)] : [],
        ...more,
      ],
    });
    const wanted = asks ? [option(OPTION_REQUEST, [S46_BR.code, S46_BIND_PREFIX.code])] : [];
    return {
      type: V6Type.dhcpv4Query,
      transactionId: flags,
      options: [...wanted, option(DHCPV4_MESSAGE, message)],
    };
  }
}

function portsOf({ ports }: Allotment): DhcpOption[] {
  return ports ? [option(v4.PORT_PARAMS, ports)] : [];
}
