// What the protocol logic asks of the driver that runs it.
import type { Endpoint } from "../../ip/endpoint.ts";
import type { Marks, UdpNetwork } from "../../ip/udp.ts";
import type { Protocol } from "../../stun/client/transport.ts";
import type { Allocation } from "./allocation.ts";
import type { RelayPorts } from "./relay_ports.ts";

/** One client's 5-tuple. */
export interface Link {
  readonly protocol: Protocol;
  readonly client: Endpoint;
  readonly local: Endpoint;
  /** These two belong to the protocol logic. It is busy while a request waits for something. */
  allocation: Allocation | undefined;
  isBusy: boolean;
  readonly isClosed: boolean;
  /** Says that one of the two has changed. A link with neither need not be remembered. */
  changed(): void;
  /** Sends a message that must not be dropped in favour of data. */
  respond(frame: Uint8Array): void;
  /** Sends data as it is, or with a channel as ChannelData. Returns false if the client is too slow. */
  relay(channel: number | undefined, bytes: Uint8Array, marks: Marks): boolean;
  /** TCP and TLS only: from now on, carries the peer's bytes and nothing else (RFC 6062 section 5.4). */
  splice?(peer: PeerConnection, meter: StreamMeter): void;
  /**
   * MS-TURN over TCP only: from when the connection opens, if it does, sends the client a `frame` of each piece
   * that the peer sends. Returns a function that writes to the peer, and may be called at once.
   */
  join?(
    opening: Promise<PeerConnection | undefined>,
    meter: StreamMeter,
    frame: (bytes: Uint8Array) => Uint8Array,
  ): (bytes: Uint8Array) => void;
  readonly isPseudoTls?: boolean;
}

/** Counts bytes, and returns how many milliseconds to wait before taking more. */
export type StreamMeter = (direction: "toPeer" | "toClient", bytes: number) => number;

/** A TCP connection with a peer. It reads nothing until it is spliced or joined. */
export interface PeerConnection {
  readonly closed: Promise<void>;
  close(): void;
}

export interface TcpNetwork {
  listen(
    local: Endpoint,
    accept: (connection: PeerConnection, peer: Endpoint) => void,
  ): Promise<{ close(): void }>;
  connect(local: Endpoint, peer: Endpoint, signal: AbortSignal): Promise<PeerConnection>;
}

export interface AllocationEvent {
  readonly kind: "new" | "refreshed" | "deleted";
  readonly id: number;
  readonly username: string;
  readonly client: string;
  readonly relayed: readonly string[];
  readonly lifetime: number;
  /** Packets and bytes since it was made. */
  readonly toPeers: readonly [number, number];
  readonly toClient: readonly [number, number];
}

/** What the threads of a server, or the servers of a fleet, know together. */
export interface Directory {
  /** A user's MD5 key. Rejects if that cannot be known now. */
  findKey(username: string): Promise<Uint8Array | undefined>;
  /** Counts an allocation against the quotas, unless that would exceed one and it is not `forced`. */
  admit(id: number, account: string, forced: boolean): Promise<boolean>;
  release(id: number): void;
  report(event: AllocationEvent): void;
}

export interface Environment {
  /** Distinct for each thread of a server. */
  readonly thread: number;
  /** For a thread that replaces another: the allocation id to count on from. */
  readonly lastId?: number;
  readonly udp: UdpNetwork;
  /** Only the thread that serves TCP clients has it. */
  readonly tcp: TcpNetwork | undefined;
  readonly ports: RelayPorts;
  readonly directory: Directory;
  readonly nonceSecret: Uint8Array;
  readonly counts: Float64Array;
  /** Milliseconds that never go back, the same on every thread. */
  now(): number;
  /** Milliseconds since 1970, for REST credentials. */
  wallClock(): number;
  /** A broken invariant, met while handling one message. */
  bug(error: unknown): void;
}
