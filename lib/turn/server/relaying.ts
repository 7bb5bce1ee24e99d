// Data between a client and its peers (RFC 8656 sections 11, 12.6, 12.7 and 13 to 16).
import { type Endpoint, familyOf } from "../../ip/endpoint.ts";
import { Icmp4, Icmp6 } from "../../ip/icmp.ts";
import {
  DONT_FRAGMENT_MARK,
  endpointKey,
  hopLimitOf,
  type Marks,
  NO_MARKS,
  ONE_HOP,
  type UdpReceiver,
} from "../../ip/udp.ts";
import { isReliable } from "../../stun/client/transport.ts";
import { type Field, field } from "../../stun/wire/attribute.ts";
import { encodeMessage } from "../../stun/wire/encode.ts";
import { newTransactionId, readUint16 } from "../../stun/wire/header.ts";
import type { Message } from "../../stun/wire/message.ts";
import {
  channelPayload,
  DATA,
  DONT_FRAGMENT,
  ICMP,
  LONGEST_DATA,
  Method,
  XOR_PEER_ADDRESS,
} from "../wire.ts";
import type { Allocation, Meter } from "./allocation.ts";
import { Count } from "./counters.ts";
import type { State } from "./state.ts";

const FRAGMENTATION_NEEDED = 4;

export function relayChannelData(
  state: State,
  allocation: Allocation,
  frame: Uint8Array,
  marks: Marks,
): void {
  const data = channelPayload(frame);
  const channel = allocation.channelsByNumber.get(readUint16(frame, 0));
  if (data === undefined) state.counts[Count.dropMalformed]++;
  else if (channel === undefined || channel.expires <= state.env.now()) state.counts[Count.dropNoChannel]++;
  else sendToPeer(state, allocation, channel.peer, data, marks);
}

export function relaySend(state: State, allocation: Allocation, send: Message, marks: Marks): void {
  const [peer, data] = [send.get(XOR_PEER_ADDRESS), send.get(DATA)];
  if (peer === undefined || data === undefined) return void state.counts[Count.dropMalformed]++;
  // Section 13: between datagrams, the attribute counts only from IPv4 to IPv4.
  const { protocol, client } = allocation.link;
  const honoursDf = isReliable(protocol) || (familyOf(client.address) === 4 && familyOf(peer.address) === 4);
  sendToPeer(
    state,
    allocation,
    peer,
    data,
    honoursDf && send.has(DONT_FRAGMENT) ? marks | DONT_FRAGMENT_MARK : marks,
  );
}

export function sendToPeer(
  state: State,
  allocation: Allocation,
  peer: Endpoint,
  data: Uint8Array,
  marks: Marks,
): void {
  const { counts, env } = state;
  const now = env.now();
  const permission = allocation.permissionFor(peer.address, now);
  const relay = allocation.relayFor(familyOf(peer.address));
  if (permission === undefined || relay?.socket === undefined || relay.expires <= now) {
    return void counts[Count.dropNoPermission]++;
  }
  let destination = peer;
  if (permission.isHome) {
    // Straight to the other relay, since the NAT in front of this host may not hairpin.
    const home = env.ports.liveHome(peer, allocation.protocol);
    if (home) destination = { address: home.local, port: peer.port };
    else if (permission.onlyRelays) return void counts[Count.dropOwnService]++;
  }
  if (!admit(state, allocation.toPeers, data.length, marks, now)) return;
  counts[Count.packetsToPeers]++;
  counts[Count.bytesToPeers] += data.length;
  relay.socket.send(destination, undefined, data, onward(marks));
}

/** A datagram's source as the client knows it, if the client has given it permission. */
export function permittedSource(
  state: State,
  allocation: Allocation,
  from: Endpoint,
  now: number,
): Endpoint | undefined {
  const permission = allocation.permissionFor(from.address, now);
  if (permission !== undefined && !permission.isHome) return from;
  const home = state.env.ports.liveHome(from, allocation.protocol);
  if (home && allocation.permissionFor(home.external, now)) {
    return { address: home.external, port: from.port };
  }
  if (permission && (home || !permission.onlyRelays)) return from;
  state.counts[permission ? Count.dropOwnService : Count.dropNoPermission]++;
}

/** `permittedSource`, if the datagram is also within the limits. */
export function admitFromPeer(
  state: State,
  allocation: Allocation,
  from: Endpoint,
  bytes: number,
  marks: Marks,
  now: number,
): Endpoint | undefined {
  const peer = permittedSource(state, allocation, from, now);
  if (peer === undefined) return undefined;
  if (bytes > LONGEST_DATA) return void state.counts[Count.dropTooBig]++;
  return admit(state, allocation.toClient, bytes, marks, now) ? peer : undefined;
}

/** Takes what arrives at one relayed transport address. */
export class PeerReceiver implements UdpReceiver {
  readonly #state: State;
  readonly #allocation: Allocation;

  constructor(state: State, allocation: Allocation) {
    this.#state = state;
    this.#allocation = allocation;
  }

  datagram(data: Uint8Array, from: Endpoint, marks: Marks): void {
    const state = this.#state;
    const allocation = this.#allocation;
    const { counts } = state;
    const now = state.env.now();
    const peer = admitFromPeer(state, allocation, from, data.length, marks, now);
    if (peer === undefined) return;
    const channel = allocation.channelsByPeer.get(endpointKey(peer));
    const isSent = channel !== undefined && channel.expires > now
      ? allocation.link.relay(channel.number, data, onward(marks))
      : this.#indicate(peer, field(DATA, data), onward(marks));
    if (!isSent) return void counts[Count.dropSlowClient]++;
    counts[Count.packetsToClients]++;
    counts[Count.bytesToClients] += data.length;
  }

  /** Section 11.5. */
  icmpError(peer: Endpoint, type: number, code: number, mtu: number): void {
    const isIpv4 = familyOf(peer.address) === 4;
    const isRelayed = isIpv4
      ? type === Icmp4.unreachable || type === Icmp4.timeExceeded
      : type >= Icmp6.unreachable && type <= Icmp6.timeExceeded;
    if (!isRelayed || !this.#allocation.permissionFor(peer.address, this.#state.env.now())) return;
    const hasMtu = isIpv4
      ? type === Icmp4.unreachable && code === FRAGMENTATION_NEEDED
      : type === Icmp6.packetTooBig;
    const isSent = this.#indicate(peer, field(ICMP, { type, code, mtu: hasMtu ? mtu : 0 }), NO_MARKS);
    this.#state.counts[isSent ? Count.icmpRelayed : Count.dropSlowClient]++;
  }

  #indicate(peer: Endpoint, content: Field | undefined, marks: Marks): boolean {
    const frame = encodeIndication(this.#state, Method.data, peer, content);
    return this.#allocation.link.relay(undefined, frame, marks);
  }
}

export function encodeIndication(
  { config }: State,
  method: number,
  peer: Endpoint,
  content: Field | undefined,
): Uint8Array {
  const fields = [field(XOR_PEER_ADDRESS, peer), content];
  return encodeMessage({
    method,
    class: "indication",
    transactionId: newTransactionId(),
    fields,
    fingerprint: config.fingerprint,
  });
}

/** The relay is a hop, which also ends any loop between relays (section 21.1.7), and has a bandwidth limit. */
function admit({ counts }: State, meter: Meter, bytes: number, marks: Marks, now: number): boolean {
  if (hopLimitOf(marks) === 1) counts[Count.dropHopLimit]++;
  else if (meter.bytesPerSecond > 0 && meter.delay(now) >= 0) counts[Count.dropBandwidth]++;
  else {
    meter.add(bytes, now);
    return true;
  }
  return false;
}

export function onward(marks: Marks): Marks {
  return hopLimitOf(marks) === 0 ? marks : marks - ONE_HOP;
}
