// The state of one allocation (RFC 8656 section 6). Every time is in milliseconds on the server's clock.
import { type Address, type Endpoint, type Family, familyOf } from "../../ip/endpoint.ts";
import { type EndpointKey, endpointKey, type UdpSocket } from "../../ip/udp.ts";
import type { Fields } from "../../stun/wire/attribute.ts";
import type { Link, PeerConnection } from "./environment.ts";
import type { MsSession } from "./ms/session.ts";
import type { RelayPort } from "./relay_ports.ts";

export const MOST_PERMISSIONS = 256;
export const MOST_CHANNELS = 256;
export const MOST_CONNECTIONS = 64;

export interface User {
  readonly username: string;
  readonly account: string;
  readonly key: Uint8Array;
  /** Whether the challenge that it answered offered password algorithms. */
  readonly hadOffer?: boolean;
}

/** One relayed transport address. A dual allocation has two, which live and die separately. */
export interface Relay extends RelayPort {
  readonly family: Family;
  readonly external: Endpoint;
  /** Undefined for a TCP relay. */
  readonly socket: UdpSocket | undefined;
  expires: number;
  close(): void;
}

export interface Permission {
  expires: number;
  /** The peer is this host, so its port decides. */
  isHome: boolean;
  onlyRelays: boolean;
}

export interface Channel {
  readonly number: number;
  readonly peer: Endpoint;
  expires: number;
}

/** A TCP connection with a peer, from the Connect request on (RFC 6062). */
export interface Connection {
  readonly id: number;
  readonly allocation: Allocation;
  readonly peer: Endpoint;
  readonly abort: AbortController;
  stream: PeerConnection | undefined;
  /** When to give up on it; Infinity once a client has bound it. */
  deadline: number;
}

/** Counts the traffic in one direction, and holds it to a rate with a second's burst. */
export class Meter {
  packets = 0;
  bytes = 0;
  /** 0 for no limit. */
  bytesPerSecond = 0;
  #paidUntil = 0;

  /** How long until more may pass, in milliseconds; not positive if it may now. */
  delay(now: number): number {
    return this.#paidUntil - now - 1000;
  }

  add(bytes: number, now: number): void {
    const { bytesPerSecond } = this;
    this.packets++;
    this.bytes += bytes;
    if (bytesPerSecond > 0) this.#paidUntil = Math.max(now, this.#paidUntil) + bytes * 1000 / bytesPerSecond;
  }
}

export class Allocation {
  readonly id: number;
  readonly link: Link;
  readonly user: User;
  /** The IP protocol towards peers. */
  readonly protocol: number;
  /** Of the request that made it, and what was answered beside the addresses, for retransmissions. */
  readonly transactionId: string;
  extraFields: Fields = [];
  relays: readonly Relay[] = [];
  isAdmitted = false;
  /** Set if it was made in that dialect. */
  msTurn: MsSession | undefined = undefined;
  readonly permissions: Map<Address, Permission> = new Map();
  readonly channelsByNumber: Map<number, Channel> = new Map();
  readonly channelsByPeer: Map<EndpointKey, Channel> = new Map();
  connections: readonly Connection[] = [];
  readonly toPeers: Meter = new Meter();
  readonly toClient: Meter = new Meter();

  constructor(id: number, link: Link, user: User, protocol: number, transactionId: string) {
    this.id = id;
    this.link = link;
    this.user = user;
    this.protocol = protocol;
    this.transactionId = transactionId;
  }

  get transport(): string {
    return this.msTurn?.transport ?? this.link.protocol;
  }

  /** Holds it to the server's rate, or to the client's own if that is lower. 0 is no limit. */
  limit(maxBps: number): void {
    const own = this.msTurn?.peakBps ?? 0;
    this.toPeers.bytesPerSecond = this.toClient.bytesPerSecond = Math.min(maxBps || own, own || maxBps);
  }

  relayFor(family: Family): Relay | undefined {
    for (const relay of this.relays) if (relay.family === family) return relay;
  }

  permissionFor(address: Address, now: number): Permission | undefined {
    const permission = this.permissions.get(address);
    return permission !== undefined && permission.expires > now ? permission : undefined;
  }

  /** Forgets the permissions and channels that have expired, or whose relay has gone. */
  prune(now: number): void {
    const isOver = (expires: number, address: Address): boolean =>
      expires <= now || !this.relayFor(familyOf(address));
    for (const [address, { expires }] of this.permissions) {
      if (isOver(expires, address)) this.permissions.delete(address);
    }
    for (const { number, peer, expires } of this.channelsByNumber.values()) {
      if (!isOver(expires, peer.address)) continue;
      this.channelsByNumber.delete(number);
      this.channelsByPeer.delete(endpointKey(peer));
    }
  }
}
