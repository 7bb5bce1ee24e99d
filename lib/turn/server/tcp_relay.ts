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
  const peer = request.get(XOR_PEER_ADDRESS);
  if (peer === undefined || allocation.protocol !== TCP) return { error: BAD_REQUEST };
  const refusal = checkPeer(state, allocation, peer, true);
  if (refusal) return refusal;
  if (allocation.connections.some((other) => sameEndpoint(other.peer, peer))) {
    return { error: CONNECTION_EXISTS };
  }
  const connection = addConnection(state, allocation, peer);
  if (connection === undefined) return { error: INSUFFICIENT_CAPACITY };
  return await dialPeer(state, connection)
    ? { fields: [field(CONNECTION_ID, connection.id)] }
    : { error: CONNECTION_FAILURE };
}

/** Connects from the relayed address. Resolves with undefined, having closed `connection`, if that fails. */
export async function dialPeer(state: State, connection: Connection): Promise<PeerConnection | undefined> {
  const { ports, tcp } = state.env;
  const { allocation, peer, abort } = connection;
  const relay = allocation.relayFor(familyOf(peer.address));
  const stream = relay && await tcp?.connect(
    { address: ports.homes[relay.home].local, port: relay.port },
    { address: ports.liveHome(peer, TCP)?.local ?? peer.address, port: peer.port },
    abort.signal,
  ).catch(() => undefined);
  if (stream) attach(state, connection, stream);
  else state.closeConnection(connection);
  return stream;
}

export function acceptPeer(
  state: State,
  allocation: Allocation,
  stream: PeerConnection,
  from: Endpoint,
): void {
  const connection = admitPeer(state, allocation, stream, from);
  if (connection === undefined) return;
  allocation.link.respond(
    encodeIndication(state, Method.connectionAttempt, connection.peer, field(CONNECTION_ID, connection.id)),
  );
}

/** Adds a connection that a peer has made, or closes it if the peer has no permission. */
export function admitPeer(
  state: State,
  allocation: Allocation,
  stream: PeerConnection,
  from: Endpoint,
): Connection | undefined {
  const now = state.env.now();
  // Where a system cannot connect from a listening port, another relay of this host comes from any port.
  const home = state.env.ports.homes.find(({ local, external }) =>
    local === from.address && allocation.permissionFor(external, now)
  );
  const peer = home
    ? { address: home.external, port: from.port }
    : permittedSource(state, allocation, from, now);
  const connection = peer && addConnection(state, allocation, peer);
  if (connection) attach(state, connection, stream);
  else stream.close();
  return connection;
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
  return { afterwards: () => link.splice?.(stream, streamMeter(state, allocation)) };
}

export function streamMeter(state: State, allocation: Allocation): StreamMeter {
  return (direction, bytes) => {
    const [own, counter] = direction === "toPeer"
      ? [allocation.toPeers, Count.bytesToPeers]
      : [allocation.toClient, Count.bytesToClients];
    state.counts[counter] += bytes;
    own.add(bytes, state.env.now());
    return own.delay(state.env.now());
  };
}

export function addConnection(state: State, allocation: Allocation, peer: Endpoint): Connection | undefined {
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
