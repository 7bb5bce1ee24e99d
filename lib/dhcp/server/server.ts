// A DHCP server without I/O: datagrams and times in, answers and changed leases out.
import { formatIpv6, type Ipv6, ipv6ToWords } from "../../ip/address.ts";
import { formatPrefix, type Ipv6Prefix, ipv6Prefix } from "../../ip/prefix.ts";
import { isForwardableIpv6 } from "../../ip/special_addresses.ts";
import { Fault } from "../options.ts";
import { option, requireOption } from "../wire/codec.ts";
import {
  CLIENT_PORT,
  encodeV6Message,
  isRelayMessage,
  parseV6Message,
  type RelayMessage,
  SERVER_PORT,
  V6Type,
} from "../wire/v6_message.ts";
import { INTERFACE_ID, RELAY_MESSAGE } from "../wire/v6_options.ts";
import { Count, DHCP_COUNTERS, type Drop } from "./counters.ts";
import { answerDhcpv6 } from "./delegation.ts";
import { answerDhcpv4Query } from "./ipv4_leasing.ts";
import type { Lease, LeaseChanges, Share } from "./lease.ts";
import { LeaseTable } from "./lease_table.ts";
import { type DhcpPolicy, LONGEST_REQUEST, type Origin } from "./policy.ts";
import { delegationOf } from "./pools.ts";

/** RFC 8415 section 7.6: hop counts run from 0 to HOP_COUNT_LIMIT. */
const MOST_RELAYS = 9;
/** RFC 4649. */
const REMOTE_ID = 37;
/** RFC 8357. */
const RELAY_PORT = 135;
/** Of each identifier in the name of a site. */
const SITE_ID_BYTES = 64;

export interface Datagram {
  readonly bytes: Uint8Array;
  /** The interface's name. */
  readonly link: string;
  readonly source: Ipv6;
  readonly isMulticast: boolean;
}

/** RFC 8415 section 7.2: clients and relays listen on fixed ports, whichever they send from, unless a relay says so. */
export function portFor(answer: Uint8Array, sourcePort: number): number {
  if (answer[0] !== V6Type.relayReply) return CLIENT_PORT;
  const relay = parseV6Message(answer);
  return !(relay instanceof Fault) && relay.options.some(({ code }) => code === RELAY_PORT)
    ? sourcePort
    : SERVER_PORT;
}

export class DhcpServer {
  readonly counts: Float64Array = DHCP_COUNTERS.allocate();
  readonly duid: Uint8Array;
  readonly prefixes: LeaseTable<Ipv6Prefix>;
  readonly shares: LeaseTable<Share>;
  #policy: DhcpPolicy;

  /** Times are in milliseconds. Throws if the pools contradict a stored lease. */
  constructor(duid: Uint8Array, stored: readonly Lease[], policy: DhcpPolicy, now: number) {
    this.duid = duid;
    const prefixes = stored.filter((lease): lease is Lease<Ipv6Prefix> => lease.holding.family === 6);
    const shares = stored.filter((lease): lease is Lease<Share> => lease.holding.family === 4);
    this.prefixes = new LeaseTable(prefixes, this.counts, now);
    this.shares = new LeaseTable(shares, this.counts, now);
    this.#policy = policy;
    this.reconfigure(policy, now);
  }

  get policy(): DhcpPolicy {
    return this.#policy;
  }

  /** Takes the policy whole, or throws. */
  reconfigure(policy: DhcpPolicy, now: number): void {
    this.prefixes.check(policy.prefixPools, now);
    this.shares.check(policy.addressPools, now);
    this.prefixes.configure(policy.prefixPools, policy);
    this.shares.configure(policy.addressPools, policy);
    this.#policy = policy;
    this.expire(now);
  }

  /** Call it about once a second. */
  expire(now: number): void {
    this.prefixes.expire(now);
    this.shares.expire(now);
  }

  /** Hands over what has changed, and returns it. If `store` throws, the changes are handed over again next time. */
  commit(store: (changes: LeaseChanges) => void): readonly Lease[] {
    const tables = [this.prefixes, this.shares];
    const changed = tables.flatMap((table): Lease[] => [...table.changed.values()]);
    if (changed.length > 0) {
      store({
        changed,
        forgotten: tables.flatMap((table): Lease[] => table.forgotten),
      });
    }
    for (const table of tables) {
      table.changed.clear();
      table.forgotten.length = 0;
    }
    return changed;
  }

  /** The answer goes back to the sender, but only after a `commit`. */
  receive(datagram: Datagram, now: number): Uint8Array | undefined {
    this.counts[Count.requests]++;
    this.expire(now);
    const answer = this.#answer(datagram, now);
    if (typeof answer !== "number") return answer;
    this.counts[answer]++;
  }

  #answer(datagram: Datagram, now: number): Uint8Array | Drop | undefined {
    if (datagram.bytes.length > LONGEST_REQUEST) return Count.dropTooLong;
    /** The one nearest the client comes first. */
    const relays: RelayMessage[] = [];
    let message = parseV6Message(datagram.bytes);
    while (!(message instanceof Fault) && isRelayMessage(message)) {
      if (message.type !== V6Type.relayForward) return Count.dropUnsupported;
      if (relays.unshift(message) > MOST_RELAYS) return Count.dropTooManyRelays;
      const inner = requireOption(message.options, RELAY_MESSAGE);
      message = inner instanceof Fault ? inner : parseV6Message(inner);
    }
    if (message instanceof Fault) return Count.dropMalformed;
    if (relays.length > 0) this.counts[Count.requestsRelayed]++;
    const origin = this.#originOf(datagram, relays);
    const isDhcpv4 = message.type === V6Type.dhcpv4Query;
    if (isDhcpv4) this.counts[Count.requestsDhcpv4]++;
    const answer = isDhcpv4
      ? answerDhcpv4Query(this, message, origin.site, now)
      : answerDhcpv6(this, message, origin, relays.length === 0 && !datagram.isMulticast, now);
    if (typeof answer !== "object") return answer;
    // RFC 8415 section 19.3.
    return relays.reduce((inner, relay) =>
      encodeV6Message({
        ...relay,
        type: V6Type.relayReply,
        options: [
          ...relay.options.filter(({ code }) => code === INTERFACE_ID.code || code === RELAY_PORT),
          option(RELAY_MESSAGE, inner),
        ],
      }), encodeV6Message(answer));
  }

  #originOf({ link, source }: Datagram, relays: readonly RelayMessage[]): Origin {
    if (relays.length === 0) {
      // A client with a routed address may be anywhere behind the interface.
      const site = isForwardableIpv6(ipv6ToWords(source))
        ? formatPrefix(delegationOf(this.#policy.prefixPools, source) ?? ipv6Prefix(source, 64))
        : link;
      return { link, address: source, relayLink: undefined, site };
    }
    // RFC 8415 section 13.1: a relay that is a bridge gives no link address.
    const relayLink = relays.find(({ linkAddress }) => linkAddress !== 0n)?.linkAddress ?? 0n;
    const line = [INTERFACE_ID.code, REMOTE_ID].flatMap((wanted) =>
      relays[0].options.find(({ code }) => code === wanted)?.body.subarray(0, SITE_ID_BYTES).toHex() ?? []
    );
    const site = [formatIpv6(relayLink || source), ...line].join("/");
    return { link, address: relays[0].peerAddress, relayLink, site };
  }
}
