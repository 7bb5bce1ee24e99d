// The requests that keep an allocation and its peers alive (RFC 8656 sections 8.2, 10.2 and 12.2).
import { type Endpoint, familyOf, isLoopback } from "../../ip/endpoint.ts";
import { UDP } from "../../ip/protocol.ts";
import { endpointKey } from "../../ip/udp.ts";
import { field } from "../../stun/wire/attribute.ts";
import { BAD_REQUEST } from "../../stun/wire/error_codes.ts";
import type { Message } from "../../stun/wire/message.ts";
import {
  CHANNEL_NUMBER,
  familyOfCode,
  FIRST_CHANNEL,
  FORBIDDEN,
  INSUFFICIENT_CAPACITY,
  LAST_LEGACY_CHANNEL,
  LIFETIME,
  PEER_FAMILY_MISMATCH,
  REQUESTED_ADDRESS_FAMILY,
  XOR_PEER_ADDRESS,
} from "../wire.ts";
import { grantedLifetime } from "./allocate.ts";
import { type Allocation, MOST_CHANNELS, MOST_PERMISSIONS } from "./allocation.ts";
import { Count } from "./counters.ts";
import { reachOf } from "./peer_policy.ts";
import type { Reply, State } from "./state.ts";

export function refresh(state: State, request: Message, allocation: Allocation): Reply {
  const family = request.get(REQUESTED_ADDRESS_FAMILY);
  if (
    [LIFETIME, REQUESTED_ADDRESS_FAMILY].some((one) => request.has(one) && request.get(one) === undefined)
  ) {
    return { error: BAD_REQUEST };
  }
  const relays = allocation.relays.filter((relay) =>
    family === undefined || relay.family === familyOfCode(family)
  );
  if (relays.length === 0) return { error: PEER_FAMILY_MISMATCH };
  const lifetime = request.get(LIFETIME) === 0 ? 0 : grantedLifetime(state, request);
  for (const relay of relays) relay.expires = state.env.now() + lifetime * 1000;
  if (lifetime === 0) state.closeRelays(allocation, relays);
  else state.report("refreshed", allocation, lifetime);
  return { fields: [field(LIFETIME, lifetime)] };
}

export function createPermission(state: State, request: Message, allocation: Allocation): Reply {
  const peers = request.getAll(XOR_PEER_ADDRESS);
  if (peers.length === 0 || !peers.every((peer) => peer !== undefined)) return { error: BAD_REQUEST };
  if (peers.length > MOST_PERMISSIONS) return state.refuse(INSUFFICIENT_CAPACITY, Count.refusedTableFull);
  for (const peer of peers) {
    // A permission has no port, so for this host each datagram's port is checked instead. Loopback is
    // never a real peer, and there the port that the client happens to name must already be a relay's.
    const refusal = checkPeer(state, allocation, peer, isLoopback(peer.address));
    if (refusal) return refusal;
  }
  return permit(state, allocation, peers);
}

export function channelBind(state: State, request: Message, allocation: Allocation): Reply {
  const [number = 0, peer] = [request.get(CHANNEL_NUMBER), request.get(XOR_PEER_ADDRESS)];
  const isInRange = number >= FIRST_CHANNEL && number <= LAST_LEGACY_CHANNEL;
  if (peer === undefined || !isInRange || allocation.protocol !== UDP) return { error: BAD_REQUEST };
  const now = state.env.now();
  allocation.prune(now);
  const bound = allocation.channelsByNumber.get(number);
  const refusal = checkPeer(state, allocation, peer, bound === undefined);
  if (refusal) return refusal;
  if (bound !== allocation.channelsByPeer.get(endpointKey(peer))) return { error: BAD_REQUEST };
  if (!bound && allocation.channelsByNumber.size >= MOST_CHANNELS) {
    return state.refuse(INSUFFICIENT_CAPACITY, Count.refusedTableFull);
  }

  const reply = permit(state, allocation, [peer]);
  if (reply.error) return reply;
  const channel = { number, peer, expires: now + state.config.channelLifetime * 1000 };
  allocation.channelsByNumber.set(number, channel);
  allocation.channelsByPeer.set(endpointKey(peer), channel);
  return reply;
}

/** The refusal, if any, of a peer's family or address, and if `withPort` of its port on this host. */
export function checkPeer(
  state: State,
  allocation: Allocation,
  peer: Endpoint,
  withPort: boolean,
): Reply | undefined {
  if (!allocation.relayFor(familyOf(peer.address))) return { error: PEER_FAMILY_MISMATCH };
  const { ports } = state.env;
  const reach = reachOf(peer.address, state.config.peers, ports);
  const isAllowed = reach === "any" ||
    (reach === "relays" && (!withPort || ports.liveHome(peer, allocation.protocol)));
  return isAllowed ? undefined : state.refuse(FORBIDDEN, Count.refusedPeer);
}

/** Installs or refreshes all of the permissions, or none. */
export function permit(
  state: State,
  allocation: Allocation,
  peers: readonly Endpoint[],
  seconds: number = state.config.permissionLifetime,
): Reply {
  const { config, env } = state;
  const { permissions } = allocation;
  const addresses = new Set(peers.map(({ address }) => address));
  if (permissions.size + addresses.difference(permissions).size > MOST_PERMISSIONS) {
    return state.refuse(INSUFFICIENT_CAPACITY, Count.refusedTableFull);
  }
  for (const address of addresses) {
    const isHome = env.ports.isHome(address);
    const onlyRelays = isHome && reachOf(address, config.peers, env.ports) === "relays";
    permissions.set(address, { isHome, onlyRelays, expires: env.now() + seconds * 1000 });
  }
  return {};
}
