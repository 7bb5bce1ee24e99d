// The Allocate request (RFC 8656 section 7.2, RFC 6062 section 5.1).
import { type Endpoint, type Family, familyOf, sameEndpoint } from "../../ip/endpoint.ts";
import { TCP, UDP } from "../../ip/protocol.ts";
import { isReliable, isSecure } from "../../stun/client/transport.ts";
import { field } from "../../stun/wire/attribute.ts";
import {
  ALTERNATE_SERVER,
  type ErrorStatus,
  UNKNOWN_ATTRIBUTES,
  XOR_MAPPED_ADDRESS,
} from "../../stun/wire/attributes.ts";
import { BAD_REQUEST, TRY_ALTERNATE, UNKNOWN_ATTRIBUTE } from "../../stun/wire/error_codes.ts";
import type { Message } from "../../stun/wire/message.ts";
import {
  ADDITIONAL_ADDRESS_FAMILY,
  ADDRESS_ERROR_CODE,
  ALLOCATION_MISMATCH,
  DEFAULT_LIFETIME,
  DONT_FRAGMENT,
  DRAFT_ADDITIONAL_ADDRESS_FAMILY,
  EVEN_PORT,
  FAMILY_NOT_SUPPORTED,
  familyOfCode,
  FORBIDDEN,
  INSUFFICIENT_CAPACITY,
  LIFETIME,
  QUOTA_REACHED,
  REQUESTED_ADDRESS_FAMILY,
  REQUESTED_TRANSPORT,
  RESERVATION_TOKEN,
  UNSUPPORTED_TRANSPORT,
  XOR_RELAYED_ADDRESS,
} from "../wire.ts";
import { Allocation, type User } from "./allocation.ts";
import { Count } from "./counters.ts";
import type { Link } from "./environment.ts";
import { openRelay, openReserved, type PortKind } from "./open_relay.ts";
import { isTunnelled } from "./peer_policy.ts";
import type { Reply, State } from "./state.ts";

/** A valid request. With a token it names no family. */
export interface Wish {
  readonly protocol: number;
  readonly families: readonly Family[];
  readonly portKind: PortKind;
  readonly token: Uint8Array | undefined;
}

/** In seconds. Clients may ask for more than the default, but not for less. */
export function grantedLifetime({ config }: State, request: Message): number {
  return Math.min(config.maxLifetime, Math.max(DEFAULT_LIFETIME, request.get(LIFETIME) ?? 0));
}

export function allocate(state: State, request: Message, link: Link, user: User): Reply | Promise<Reply> {
  const transactionId = request.transactionId.toHex();
  if (link.allocation) {
    const isRepeat = link.allocation.transactionId === transactionId &&
      link.allocation.user.username === user.username;
    return isRepeat ? describe(state, link.allocation) : { error: ALLOCATION_MISMATCH };
  }
  const wish = readWish(state, request, link);
  if ("code" in wish) return { error: wish };
  // Section 3.7: between families we would have to follow each datagram's DF bit, which sockets do not show.
  const translates = wish.families.some((family) => family !== familyOf(link.client.address));
  if (request.has(DONT_FRAGMENT) && translates && !isReliable(link.protocol)) {
    return { error: UNKNOWN_ATTRIBUTE, fields: [field(UNKNOWN_ATTRIBUTES, [DONT_FRAGMENT.type])] };
  }
  if (isTunnelled(link.client.address)) return state.refuse(FORBIDDEN, Count.refusedPeer);
  const alternate = chooseAlternate(state, link);
  if (alternate) return { error: TRY_ALTERNATE, fields: [field(ALTERNATE_SERVER, alternate)] };
  if (state.config.isDraining) return state.refuse(FORBIDDEN, Count.refusedDraining);
  const allocation = new Allocation(state.nextId(), link, user, wish.protocol, transactionId);
  return establish(state, allocation, wish, grantedLifetime(state, request))
    .then((refusal) => refusal ?? describe(state, allocation));
}

/** Steps 3 to 9. */
function readWish({ config, env }: State, request: Message, link: Link): Wish | ErrorStatus {
  const optional = [
    LIFETIME,
    RESERVATION_TOKEN,
    EVEN_PORT,
    REQUESTED_ADDRESS_FAMILY,
    ADDITIONAL_ADDRESS_FAMILY,
  ];
  const protocol = request.get(REQUESTED_TRANSPORT);
  if (
    protocol === undefined ||
    optional.some((one) => request.has(one) && request.get<unknown>(one) === undefined)
  ) return BAD_REQUEST;
  // RFC 6062 section 5.1.
  if (protocol === UDP && !config.udpRelay) return FORBIDDEN;
  if (protocol !== UDP && !(protocol === TCP && config.tcpRelay)) return UNSUPPORTED_TRANSPORT;

  const [token, reserveNext] = [request.get(RESERVATION_TOKEN), request.get(EVEN_PORT)];
  const requested = request.get(REQUESTED_ADDRESS_FAMILY);
  const additional = request.get(ADDITIONAL_ADDRESS_FAMILY) ?? request.get(DRAFT_ADDITIONAL_ADDRESS_FAMILY);
  const isUdpOnly = token !== undefined || reserveNext !== undefined || request.has(DONT_FRAGMENT);
  if (protocol === TCP && (!isReliable(link.protocol) || isUdpOnly)) return BAD_REQUEST;
  if (token && (reserveNext ?? requested ?? additional) !== undefined) return BAD_REQUEST;
  if (
    additional !== undefined && (requested !== undefined || reserveNext || familyOfCode(additional) !== 6)
  ) return BAD_REQUEST;

  const portKind = reserveNext === undefined ? "any" : reserveNext ? "pair" : "even";
  if (token) return { protocol, portKind, token, families: [] };
  const unnamed = config.keepAddressFamily ? familyOf(link.client.address) : 4;
  const family = requested === undefined ? unnamed : familyOfCode(requested);
  const families: Family[] = additional !== undefined ? [4, 6] : family ? [family] : [];
  const isServed = families.some((one) => env.ports.homesFor(one, link.local.address).length > 0);
  return isServed ? { protocol, portKind, token, families } : FAMILY_NOT_SUPPORTED;
}

/** Step 11. The alternates take turns, and one that is this very listener means "stay". */
export function chooseAlternate({ config, counts }: State, link: Link): Endpoint | undefined {
  const offered = config.alternates[isSecure(link.protocol) ? "secure" : "plain"]
    .filter(({ address }) => familyOf(address) === familyOf(link.client.address));
  const turn = counts[Count.redirects] + counts[Count.allocationsCreated];
  const alternate = offered.at(turn % offered.length);
  if (alternate === undefined || sameEndpoint(alternate, link.local)) return undefined;
  counts[Count.redirects]++;
  return alternate;
}

/** Admits an allocation and opens its relays, or returns the refusal. */
export async function establish(
  state: State,
  allocation: Allocation,
  wish: Wish,
  lifetime: number,
): Promise<Reply | undefined> {
  const { env } = state;
  const { link } = allocation;
  if (state.config.hasQuotas) {
    allocation.isAdmitted = await env.directory.admit(allocation.id, allocation.user.account, false);
    if (!allocation.isAdmitted) return state.refuse(QUOTA_REACHED, Count.refusedQuota);
  }

  if (wish.token) await openReserved(state, allocation, wish.token);
  for (const family of wish.families) {
    const homes = env.ports.homesFor(family, link.local.address);
    if (await openRelay(state, allocation, homes, wish.portKind)) continue;
    const failure = homes.length === 0 ? FAMILY_NOT_SUPPORTED : INSUFFICIENT_CAPACITY;
    allocation.extraFields = [field(ADDRESS_ERROR_CODE, { ...failure, family })];
  }
  if (allocation.relays.length === 0 || link.isClosed) {
    state.closeRelays(allocation);
    state.withdraw(allocation);
    return link.isClosed
      ? { error: ALLOCATION_MISMATCH }
      : state.refuse(INSUFFICIENT_CAPACITY, Count.refusedNoPort);
  }

  for (const relay of allocation.relays) relay.expires = env.now() + lifetime * 1000;
  allocation.limit(state.config.maxBps);
  link.allocation = allocation;
  state.allocations.add(allocation);
  state.counts[Count.allocationsCreated]++;
  state.report("new", allocation, lifetime);
}

function describe({ env }: State, { relays, link, extraFields }: Allocation): Reply {
  return {
    fields: [
      ...relays.map(({ external }) => field(XOR_RELAYED_ADDRESS, external)),
      field(LIFETIME, Math.round((relays[0].expires - env.now()) / 1000)),
      field(XOR_MAPPED_ADDRESS, link.client),
      ...extraFields,
    ],
  };
}
