// TCP connections with peers (RFC 6062 sections 5.2 to 5.4).
import { randomInt } from "node:crypto";
import { type Endpoint, familyOf, sameEndpoint } from "../../ip/endpoint.ts";
import { TCP } from "../../ip/protocol.ts";
import { field } from "../../stun/wire/attribute.ts";
import { BAD_REQUEST } from "../../stun/wire/error_codes.ts";
import type { Message } from "../../stun/wire/message.ts";
import {
  CONNECTION_EXISTS,
  CONNECTION_FAILURE,
  CONNECTION_ID,
  INSUFFICIENT_CAPACITY,
  Method,
  WRONG_CREDENTIALS,
  XOR_PEER_ADDRESS,
} from "../wire.ts";
import { type Allocation, type Connection, MOST_CONNECTIONS, type User } from "./allocation.ts";
import { Count } from "./counters.ts";
import type { Link, PeerConnection, StreamMeter } from "./environment.ts";
import { checkPeer } from "./maintain.ts";
import { encodeIndication, permittedSource } from "./relaying.ts";
import type { Reply, State } from "./state.ts";

/** For a peer to answer, and again for the client to bind the connection. */
const PATIENCE_MS = 30_000;

export async function connect(state: State, request: Message, allocation: Allocation): Promise<Reply> {
  const { ports, tcp } = state.env;
  const peer = request.get(XOR_PEER_ADDRESS);
  if (peer === undefined || allocation.protocol !== TCP || tcp === undefined) return { error: BAD_REQUEST };
  const refusal = checkPeer(state, allocation, peer, true);
  const relay = allocation.relayFor(familyOf(peer.address));
  if (refusal || !relay) return refusal ?? { error: BAD_REQUEST };
  if (allocation.connections.some((other) => sameEndpoint(other.peer, peer))) {
    return { error: CONNECTION_EXISTS };
  }
  const connection = addConnection(state, allocation, peer);
  if (connection === undefined) return { error: INSUFFICIENT_CAPACITY };

  const local = { address: ports.homes[relay.home].local, port: relay.port };
  const destination = { address: ports.liveHome(peer, TCP)?.local ?? peer.address, port: peer.port };
  try {
    attach(state, connection, await tcp.connect(local, destination, connection.abort.signal));
    return { fields: [field(CONNECTION_ID, connection.id)] };
  } catch {
    state.closeConnection(connection);
    return { error: CONNECTION_FAILURE };
  }
}

export function acceptPeer(
  state: State,
  allocation: Allocation,
  stream: PeerConnection,
  from: Endpoint,
): void {
  const now = state.env.now();
  // Where a system cannot connect from a listening port, another relay of this host comes from any port.
  const home = state.env.ports.homes.find(({ local, external }) =>
    local === from.address && allocation.permissionFor(external, now)
  );
  const peer = home
    ? { address: home.external, port: from.port }
    : permittedSource(state, allocation, from, now);
  const connection = peer && addConnection(state, allocation, peer);
  if (connection === undefined) return stream.close();
  attach(state, connection, stream);
  allocation.link.respond(
    encodeIndication(state, Method.connectionAttempt, connection.peer, field(CONNECTION_ID, connection.id)),
  );
}

/** The connection that a ConnectionBind request names, if it waits for one. */
export function pendingConnection({ connections }: State, request: Message): Connection | undefined {
  const connection = connections.get(request.get(CONNECTION_ID) ?? 0);
  return connection?.stream && connection.deadline !== Infinity ? connection : undefined;
}

export function connectionBind(state: State, request: Message, link: Link, user: User): Reply {
  const connection = pendingConnection(state, request);
  const stream = connection?.stream;
  if (!connection || !stream || !link.splice || link.allocation) return { error: BAD_REQUEST };
  const { allocation } = connection;
  if (allocation.user.username !== user.username) return { error: WRONG_CREDENTIALS };
  connection.deadline = Infinity;
  state.counts[Count.tcpConnectionsRelayed]++;
  const meter: StreamMeter = (direction, bytes) => {
    const [own, counter] = direction === "toPeer"
      ? [allocation.toPeers, Count.bytesToPeers]
      : [allocation.toClient, Count.bytesToClients];
    state.counts[counter] += bytes;
    own.add(bytes, state.config.maxBps, state.env.now());
    return own.delay(state.env.now());
  };
  return { afterwards: () => link.splice?.(stream, meter) };
}

function addConnection(state: State, allocation: Allocation, peer: Endpoint): Connection | undefined {
  if (allocation.connections.length >= MOST_CONNECTIONS) return void state.counts[Count.refusedTableFull]++;
  let id;
  do id = randomInt(1, 2 ** 32); while (state.connections.has(id));
  const deadline = state.env.now() + PATIENCE_MS;
  const connection = { id, allocation, peer, deadline, abort: new AbortController(), stream: undefined };
  state.connections.set(id, connection);
  allocation.connections = [...allocation.connections, connection];
  return connection;
}

function attach(state: State, connection: Connection, stream: PeerConnection): void {
  if (connection.abort.signal.aborted) stream.close();
  connection.stream = stream;
  connection.deadline = state.env.now() + PATIENCE_MS;
  void stream.closed.then(() => state.closeConnection(connection));
}
