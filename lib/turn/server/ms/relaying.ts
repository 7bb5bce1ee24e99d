// Data between an MS-TURN client and its peers (sections 3.3.5.2 to 3.3.5.5).
import { type Endpoint, isLoopback, sameEndpoint } from "../../../ip/endpoint.ts";
import { UDP } from "../../../ip/protocol.ts";
import type { Marks, UdpReceiver } from "../../../ip/udp.ts";
import { field } from "../../../stun/wire/attribute.ts";
import { BAD_REQUEST } from "../../../stun/wire/error_codes.ts";
import { newTransactionId } from "../../../stun/wire/header.ts";
import * as ms from "../../ms_wire/attributes.ts";
import { encodeFrame, FrameType } from "../../ms_wire/framing.ts";
import { encodeMsMessage, hasMagicCookie, type MsMessage, MsType } from "../../ms_wire/message.ts";
import type { Connection } from "../allocation.ts";
import { Count } from "../counters.ts";
import type { PeerConnection } from "../environment.ts";
import { checkPeer, permit } from "../maintain.ts";
import { admitFromPeer, onward, sendToPeer } from "../relaying.ts";
import type { Reply, State } from "../state.ts";
import { addConnection, admitPeer, dialPeer, streamMeter } from "../tcp_relay.ts";
import type { MsAllocation } from "./session.ts";

export function keepAlive({ env }: State, { relays, msTurn }: MsAllocation): void {
  relays[0].expires = env.now() + msTurn.lifetime * 1000;
}

/** The dialect has no way to refresh a permission, so one lasts as long as its allocation. */
function allow(state: State, allocation: MsAllocation, peer: Endpoint, withPort: boolean): Reply {
  return checkPeer(state, allocation, peer, withPort) ?? permit(state, allocation, [peer], Infinity);
}

/** Without Data, it only gives the permission. */
export function relaySend(state: State, allocation: MsAllocation, send: MsMessage, marks: Marks): void {
  const [peer, data] = [send.get(ms.DESTINATION_ADDRESS), send.get(ms.DATA)];
  if (peer === undefined || send.unknownRequired(ms.MANDATORY_ATTRIBUTES).length > 0) {
    return void state.counts[Count.dropMalformed]++;
  }
  const isPermitted = allocation.permissions.has(peer.address) ||
    !allow(state, allocation, peer, isLoopback(peer.address)).error;
  keepAlive(state, allocation);
  if (isPermitted && data) toPeer(state, allocation, peer, data, marks);
}

/** An error leaves the active destination as it was. */
export function setActiveDestination(state: State, request: MsMessage, allocation: MsAllocation): Reply {
  const peer = request.get(ms.DESTINATION_ADDRESS);
  if (peer === undefined) return { error: BAD_REQUEST };
  const reply = allow(state, allocation, peer, true);
  if (!reply.error) allocation.msTurn.active = peer;
  keepAlive(state, allocation);
  return reply;
}

export function relayRaw(state: State, allocation: MsAllocation, data: Uint8Array, marks: Marks): void {
  const { active } = allocation.msTurn;
  if (active === undefined) return void state.counts[Count.dropNoDestination]++;
  if (allocation.relays[0].expires <= state.env.now()) return void state.counts[Count.dropNoAllocation]++;
  keepAlive(state, allocation);
  toPeer(state, allocation, active, data, marks);
}

/** Over TCP, the first data for a peer opens the connection, unless the peer has. */
function toPeer(
  state: State,
  allocation: MsAllocation,
  peer: Endpoint,
  data: Uint8Array,
  marks: Marks,
): void {
  const session = allocation.msTurn;
  if (allocation.protocol === UDP) return sendToPeer(state, allocation, peer, data, session.mark(marks));
  if (data.length === 0) return;
  const connection = allocation.connections.find((one) => sameEndpoint(one.peer, peer)) ??
    connect(state, allocation, peer);
  if (connection) session.writers.get(connection)?.(data);
}

function connect(state: State, allocation: MsAllocation, peer: Endpoint): Connection | undefined {
  const connection = checkPeer(state, allocation, peer, true)
    ? undefined
    : addConnection(state, allocation, peer);
  if (connection) join(state, allocation, connection, dialPeer(state, connection));
  return connection;
}

export function acceptMsPeer(
  state: State,
  allocation: MsAllocation,
  stream: PeerConnection,
  from: Endpoint,
): void {
  const connection = admitPeer(state, allocation, stream, from);
  if (connection) join(state, allocation, connection, Promise.resolve(stream));
}

function join(
  state: State,
  allocation: MsAllocation,
  connection: Connection,
  opening: Promise<PeerConnection | undefined>,
): void {
  const { link, msTurn: session } = allocation;
  const { peer } = connection;
  const frame = (bytes: Uint8Array): Uint8Array =>
    isActive(allocation, peer)
      ? encodeFrame(FrameType.data, bytes)
      : encodeFrame(FrameType.control, dataIndication(peer, bytes));
  if (link.join === undefined) throw new Error("an MS-TURN relay over TCP has a link that cannot join");
  session.writers.set(connection, link.join(opening, streamMeter(state, allocation), frame));
  void opening.then((stream) => {
    connection.deadline = Infinity;
    state.counts[stream ? Count.tcpConnectionsRelayed : Count.peerConnectionsFailed]++;
  });
  // Or raw data would open a new connection in the middle of the client's stream.
  connection.abort.signal.addEventListener("abort", () => {
    if (isActive(allocation, peer)) session.active = undefined;
  });
}

/** Takes what arrives at a UDP relay. The dialect cannot pass ICMP errors on. */
export class MsPeerReceiver implements UdpReceiver {
  readonly #state: State;
  readonly #allocation: MsAllocation;

  constructor(state: State, allocation: MsAllocation) {
    this.#state = state;
    this.#allocation = allocation;
  }

  datagram(data: Uint8Array, from: Endpoint, marks: Marks): void {
    const [state, allocation] = [this.#state, this.#allocation];
    const peer = admitFromPeer(state, allocation, from, data.length, marks, state.env.now());
    if (peer === undefined) return;
    // Raw data with the cookie would let a peer speak as the server.
    const isRaw = isActive(allocation, peer) && !hasMagicCookie(data);
    allocation.link.relay(
      undefined,
      isRaw ? data : dataIndication(peer, data),
      allocation.msTurn.mark(onward(marks)),
    );
    state.counts[Count.packetsToClients]++;
    state.counts[Count.bytesToClients] += data.length;
  }
}

function isActive({ msTurn: { active } }: MsAllocation, peer: Endpoint): boolean {
  return active !== undefined && sameEndpoint(active, peer);
}

function dataIndication(peer: Endpoint, data: Uint8Array): Uint8Array {
  const fields = [field(ms.REMOTE_ADDRESS, peer), field(ms.DATA, data)];
  return encodeMsMessage(MsType.dataIndication, newTransactionId(), fields);
}
