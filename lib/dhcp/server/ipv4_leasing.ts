// Leases IPv4 addresses and port sets over DHCPv6: RFC 7341, RFC 7618, RFC 8539, and RFC 2131 section 4.3.
import { type Ipv4, type Ipv6, ipv6ToWords } from "../../ip/address.ts";
import { isForwardableIpv6 } from "../../ip/special_addresses.ts";
import { type DhcpOption, Fault } from "../options.ts";
import { option, readOption, requireOption } from "../wire/codec.ts";
import {
  BOOT_REPLY,
  BOOT_REQUEST,
  encodeV4Message,
  parseV4Message,
  type V4Message,
} from "../wire/v4_message.ts";
import * as v4 from "../wire/v4_options.ts";
import { type V6Message, V6Type } from "../wire/v6_message.ts";
import { DHCPV4_MESSAGE, OPTION_REQUEST, S46_BIND_PREFIX, S46_BR } from "../wire/v6_options.ts";
import { Count, type Drop } from "./counters.ts";
import { formatHolding, isSame, type Lease, type Share, WHOLE_ADDRESS } from "./lease.ts";
import { type Claim, type LeaseTable, OFFER_MS } from "./lease_table.ts";
import { type DhcpPolicy, renewalTimes } from "./policy.ts";

/** RFC 8539 section 8.1: each change makes work for the BR. */
const SOURCE_CHANGE_MS = 60_000;

export interface LeasingContext {
  readonly policy: DhcpPolicy;
  readonly shares: LeaseTable<Share>;
  readonly counts: Float64Array;
}

interface Query {
  readonly message: V4Message;
  readonly type: number;
  readonly serverId: Ipv4 | undefined;
  readonly source: Ipv6 | undefined;
  readonly claim: Claim<Share>;
}

export function answerDhcpv4Query(
  context: LeasingContext,
  { options }: V6Message,
  site: string,
  now: number,
): V6Message | Drop | undefined {
  const { policy } = context;
  const bytes = requireOption(options, DHCPV4_MESSAGE);
  const asked = readOption(options, OPTION_REQUEST) ?? [];
  if (bytes instanceof Fault || asked instanceof Fault) return Count.dropMalformed;
  const query = readQuery(bytes, policy, site);
  if (query === undefined) return Count.dropMalformed;
  const answer = respond(context, query, now);
  if (typeof answer !== "object") return answer;
  const beside = [
    ...policy.brs.map((address) => option(S46_BR, address)),
    ...policy.bindPrefix ? [option(S46_BIND_PREFIX, policy.bindPrefix)] : [],
  ];
  return {
    type: V6Type.dhcpv4Response,
    transactionId: 0,
    options: [
      option(DHCPV4_MESSAGE, encodeV4Message(answer)),
      ...beside.filter(({ code }) => asked.includes(code)),
    ],
  };
}

function readQuery(bytes: Uint8Array, { addressPools }: DhcpPolicy, site: string): Query | undefined {
  const message = parseV4Message(bytes);
  if (message instanceof Fault || message.op !== BOOT_REQUEST) return undefined;
  const { options, hardwareType, hardwareAddress, ciaddr } = message;
  const type = requireOption(options, v4.MESSAGE_TYPE);
  const identifier = readOption(options, v4.CLIENT_IDENTIFIER) ??
    Uint8Array.of(hardwareType, ...hardwareAddress);
  const serverId = readOption(options, v4.SERVER_IDENTIFIER);
  const address = readOption(options, v4.REQUESTED_ADDRESS) ?? ciaddr;
  const ports = readOption(options, v4.PORT_PARAMS) ?? WHOLE_ADDRESS;
  const asked = readOption(options, v4.PARAMETER_REQUESTS) ?? [];
  const source = readOption(options, v4.SOFTWIRE_SOURCE);
  if (
    type instanceof Fault || identifier instanceof Fault || serverId instanceof Fault ||
    address instanceof Fault ||
    ports instanceof Fault || asked instanceof Fault || source instanceof Fault || identifier.length < 2
  ) return undefined;

  // RFC 7618 section 8.1: only a client that asks for port parameters gets a shared address, and it gets a whole
  // one only from a server with no shared pool. Of the shared pools, the one nearest the size hint comes first.
  const isShared = asked.includes(v4.PORT_PARAMS.code) &&
    addressPools.some(({ spec }) => spec.psidLength > 0);
  const hint = ports.psidLength;
  const distance = (psidLength: number): number => hint > 0 ? Math.abs(psidLength - hint) : 0;
  const pools = addressPools.filter(({ spec }) => spec.psidLength > 0 === isShared)
    .sort((a, b) => distance(a.spec.psidLength) - distance(b.spec.psidLength));
  const { offset, psidLength, psid } = hint > 0 ? ports : WHOLE_ADDRESS;
  const wanted: Share | undefined = address === 0
    ? undefined
    : { family: 4, address, offset, psidLength, psid };
  return { message, type, serverId, source, claim: { client: identifier.toHex(), site, pools, wanted } };
}

/** Undefined where the protocol has no answer, or the reason has been counted. */
function respond(context: LeasingContext, query: Query, now: number): V4Message | Drop | undefined {
  const { policy, shares, counts } = context;
  const { type, serverId, claim } = query;
  if (serverId !== undefined && serverId !== policy.serverId) {
    if (type === v4.V4Type.request) shares.withdrawOffer(claim.client);
    return Count.dropOtherServer;
  }
  if (type === v4.V4Type.release || type === v4.V4Type.decline) {
    const { client, site, wanted } = claim;
    if (!wanted || !shares.release(client, wanted)) return Count.dropUnknownLease;
    if (type === v4.V4Type.release) return undefined;
    // RFC 2131 section 4.3.3: nobody gets it for now. An offer to no client keeps it, within the caps.
    shares.offer({ client: formatHolding(wanted), site }, wanted, now + policy.leaseSeconds * 1000);
    counts[Count.leasesDeclined]++;
    return undefined;
  }
  if (type !== v4.V4Type.discover && type !== v4.V4Type.request) return Count.dropUnsupported;
  if (claim.pools.length === 0) return Count.dropNoPool;
  if (type === v4.V4Type.request) return acknowledge(context, query, now);
  const share = shares.choose(claim);
  if (share === undefined) return undefined;
  shares.offer(claim, share, now + OFFER_MS);
  return reply(policy, query, v4.V4Type.offer, share.address, termsOf(policy, share));
}

/** RFC 2131 section 4.3.2. */
function acknowledge(
  { policy, shares, counts }: LeasingContext,
  query: Query,
  now: number,
): V4Message | Drop {
  const { claim, claim: { client, wanted }, serverId, source } = query;
  if (wanted === undefined) return Count.dropMalformed;
  const refuse = (text: string): V4Message =>
    reply(policy, query, v4.V4Type.nak, 0, [option(v4.ERROR_MESSAGE, text)]);
  const lease = shares.bound.get(client);
  // A client that names no server may have its lease from another. One that is using an address of ours is told.
  const isInUse = query.message.ciaddr !== 0 && policy.addressPools.some((pool) => pool.covers(wanted));
  if (serverId === undefined && !lease && !isInUse) return Count.dropUnknownLease;
  const mayMove = serverId !== undefined || lease === undefined || isSame(lease.holding, wanted);
  if (!mayMove || !shares.allows(claim, wanted)) {
    counts[Count.refusedWrongAddress]++;
    return refuse("that address or port set is not available");
  }

  const objection = source === undefined || source === lease?.peer ? undefined : objectTo(source, lease);
  if (objection !== undefined) counts[objection]++;
  // RFC 8539 section 8.2: a new lease is refused, and a running one keeps the address it has.
  if (objection !== undefined && !lease) return refuse("that softwire source address cannot be used");
  const peer = objection === undefined ? source ?? lease?.peer : lease?.peer;
  const moved = lease?.peer === undefined || peer === lease.peer ? lease?.moved : now;
  if (!shares.bind(claim, { holding: wanted, expires: now + policy.leaseSeconds * 1000, peer, moved })) {
    return refuse("there are too many leases");
  }
  const bound = peer === undefined ? [] : [option(v4.SOFTWIRE_SOURCE, peer)];
  return reply(policy, query, v4.V4Type.ack, wanted.address, [...termsOf(policy, wanted), ...bound]);

  function objectTo(address: Ipv6, running: Lease | undefined): Drop | undefined {
    const isUsable = isForwardableIpv6(ipv6ToWords(address)) && !policy.brs.includes(address);
    if (!isUsable || shares.clientAt(address) !== undefined) return Count.refusedSourceAddress;
    if (now - (running?.moved ?? -Infinity) < SOURCE_CHANGE_MS) return Count.refusedSourceChange;
  }
}

function termsOf({ leaseSeconds }: DhcpPolicy, share: Share): DhcpOption[] {
  const { t1, t2 } = renewalTimes(leaseSeconds);
  return [
    option(v4.LEASE_TIME, leaseSeconds),
    option(v4.RENEWAL_TIME, t1),
    option(v4.REBINDING_TIME, t2),
    ...share.psidLength > 0 ? [option(v4.PORT_PARAMS, share)] : [],
  ];
}

/** RFC 2131 table 3, with the client identifier returned as RFC 6842 asks. */
function reply(
  policy: DhcpPolicy,
  { message }: Query,
  type: number,
  yiaddr: Ipv4,
  more: DhcpOption[],
): V4Message {
  return {
    ...message,
    op: BOOT_REPLY,
    hops: 0,
    seconds: 0,
    ciaddr: type === v4.V4Type.ack ? message.ciaddr : 0,
    yiaddr,
    siaddr: 0,
    options: [
      option(v4.MESSAGE_TYPE, type),
      option(v4.SERVER_IDENTIFIER, policy.serverId),
      ...message.options.filter(({ code }) => code === v4.CLIENT_IDENTIFIER.code),
      ...more,
    ],
  };
}
