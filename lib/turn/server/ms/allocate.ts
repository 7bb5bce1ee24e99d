// The Allocate request, which makes, refreshes and ends an allocation (MS-TURN section 3.3.5.1).
import { type Endpoint, familyOf, sameEndpoint } from "../../../ip/endpoint.ts";
import { TCP, UDP } from "../../../ip/protocol.ts";
import { field } from "../../../stun/wire/attribute.ts";
import type { ErrorStatus } from "../../../stun/wire/attributes.ts";
import { BAD_REQUEST, SERVER_ERROR, TRY_ALTERNATE } from "../../../stun/wire/error_codes.ts";
import * as ms from "../../ms_wire/attributes.ts";
import type { MsMessage } from "../../ms_wire/message.ts";
import {
  ALLOCATION_MISMATCH,
  DEFAULT_LIFETIME,
  FAMILY_NOT_SUPPORTED,
  UNSUPPORTED_TRANSPORT,
} from "../../wire.ts";
import { chooseAlternate, establish } from "../allocate.ts";
import { Allocation, type User } from "../allocation.ts";
import { Count } from "../counters.ts";
import type { Link } from "../environment.ts";
import type { Reply, State } from "../state.ts";
import { nonceOf } from "./challenge.ts";
import { keepAlive } from "./relaying.ts";
import { type MsAllocation, MsSession } from "./session.ts";

const DRAINING: ErrorStatus = { ...SERVER_ERROR, reason: "Draining" };
const ENDED: Reply = { fields: [field(ms.LIFETIME, 0)] };

function isMalformed(request: MsMessage): boolean {
  return [ms.LIFETIME, ms.BANDWIDTH, ms.VERSION, ms.SERVICE_QUALITY, ms.SEQUENCE_NUMBER]
    .some((one) => request.has(one) && request.get<unknown>(one) === undefined);
}

function grantedLifetime({ config }: State, request: MsMessage, usual: number): number {
  return Math.min(config.maxLifetime, request.get(ms.LIFETIME) ?? usual);
}

/** For a client without an allocation. The relay has the transport that the request came over. */
export async function allocate(state: State, request: MsMessage, link: Link, user: User): Promise<Reply> {
  const { config, env } = state;
  if (isMalformed(request)) return { error: BAD_REQUEST };
  // The answer to the first teardown may have been lost.
  if (request.get(ms.LIFETIME) === 0) return ENDED;
  if (request.has(ms.SEQUENCE_NUMBER)) return { error: ALLOCATION_MISMATCH };
  const protocol = link.protocol === "udp" ? UDP : TCP;
  if (familyOf(link.client.address) !== 4 || env.ports.homesFor(4, link.local.address).length === 0) {
    return cannotAllocate(state, link, FAMILY_NOT_SUPPORTED);
  }
  if (!(protocol === UDP ? config.udpRelay : config.tcpRelay)) {
    return cannotAllocate(state, link, UNSUPPORTED_TRANSPORT);
  }
  const alternate = chooseAlternate(state, link);
  if (alternate) return redirect(alternate);
  if (config.isDraining) {
    state.counts[Count.refusedDraining]++;
    return cannotAllocate(state, link, DRAINING);
  }

  const msTurn = new MsSession(link, nonceOf(request));
  msTurn.learn(request);
  msTurn.lifetime = grantedLifetime(state, request, DEFAULT_LIFETIME);
  const allocation = Object.assign(
    new Allocation(state.nextId(), link, user, protocol, request.transactionId.toHex()),
    { msTurn },
  );
  const wish = { protocol, families: [4], portKind: "any", token: undefined } as const;
  const refusal = await establish(state, allocation, wish, msTurn.lifetime);
  if (refusal?.error) return cannotAllocate(state, link, refusal.error);
  state.counts[Count.allocationsMsTurn]++;
  return describe(allocation);
}

export function refresh(state: State, request: MsMessage, allocation: MsAllocation): Reply {
  const session = allocation.msTurn;
  if (isMalformed(request)) return { error: BAD_REQUEST };
  if (request.get(ms.LIFETIME) === 0) {
    state.closeRelays(allocation);
    return ENDED;
  }
  session.learn(request);
  session.lifetime = grantedLifetime(state, request, session.lifetime);
  allocation.limit(state.config.maxBps);
  keepAlive(state, allocation);
  state.report("refreshed", allocation, session.lifetime);
  return describe(allocation);
}

function describe({ relays, link, toPeers, msTurn }: MsAllocation): Reply {
  const kilobits = Math.min(Math.ceil(toPeers.bytesPerSecond / 125), 2 ** 32 - 1);
  return {
    fields: [
      field(ms.MAPPED_ADDRESS, relays[0].external),
      field(ms.XOR_MAPPED_ADDRESS, link.client),
      field(ms.LIFETIME, msTurn.lifetime),
      kilobits > 0 && field(ms.BANDWIDTH, kilobits),
      field(ms.SEQUENCE_NUMBER, { connectionId: msTurn.connectionId, number: 0 }),
    ],
  };
}

/** Step 10 allows only 300 and 500, so the cause is left to the reason phrase. */
function cannotAllocate({ config, counts }: State, link: Link, { reason }: ErrorStatus): Reply {
  const alternate = config.alternates.plain.find((one) =>
    familyOf(one.address) === 4 && !sameEndpoint(one, link.local)
  );
  if (alternate === undefined) return { error: { ...SERVER_ERROR, reason } };
  counts[Count.redirects]++;
  return redirect(alternate);
}

function redirect(alternate: Endpoint): Reply {
  return { error: TRY_ALTERNATE, fields: [field(ms.ALTERNATE_SERVER, alternate)] };
}
