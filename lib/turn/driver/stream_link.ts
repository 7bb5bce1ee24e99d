import { Buffer } from "node:buffer";
import type { Socket } from "node:net";
import type { SecureContext } from "node:tls";
import { type Endpoint, socketEndpoint } from "../../ip/endpoint.ts";
import { NO_MARKS } from "../../ip/udp.ts";
import { openStream } from "../../stun/server/open_stream.ts";
import { Framer, NOT_A_FRAME } from "../../stun/wire/framing.ts";
import {
  beginsLike,
  CLIENT_HELLO,
  encodeHello,
  FrameType,
  msFrameLength,
  SERVER_HELLO,
} from "../ms_wire/framing.ts";
import type { Allocation } from "../server/allocation.ts";
import { Count } from "../server/counters.ts";
import type { Link, PeerConnection, StreamMeter } from "../server/environment.ts";
import { encodeChannelData, turnFrameLength } from "../wire.ts";
import { MsStream } from "./ms_stream.ts";
import type { Shard } from "./shard.ts";
import { splice } from "./tcp_peers.ts";

/** Unsent bytes at which data is dropped. At twice that, a client that reads no responses is cut off. */
const MOST_UNSENT = 256 << 10;
/** Until a client has an allocation, so that strangers cannot make us hold much. */
const LONGEST_EARLY_FRAME = 4096;

/** What a listener takes now. */
export interface StreamPolicy {
  readonly plain: boolean;
  /** MS-TURN, with or without its pseudo-TLS opening. */
  readonly msTurn: boolean;
  readonly tls: SecureContext | undefined;
}

/** A client over TCP or TLS, in either dialect. */
export class StreamLink implements Link {
  protocol: "tcp" | "tls" = "tcp";
  readonly client: Endpoint;
  readonly local: Endpoint;
  allocation: Allocation | undefined = undefined;
  isBusy = false;
  isClosed = false;
  isPseudoTls = false;
  join: Link["join"] = undefined;
  readonly #shard: Shard;
  readonly #tcp: Socket;
  readonly #forget: () => void;
  /** The TCP socket, or the TLS socket over it. */
  #stream: Socket;
  /** Set once this is a data connection. */
  #toPeer: ((bytes: Uint8Array) => void) | undefined;
  #msTurn: MsStream | undefined;

  readonly #framer = new Framer((bytes) => {
    // RFC 6062 section 5.4: all that follows a ConnectionBind is the peer's, even in the same segment.
    if (this.#toPeer) return bytes.length;
    const length = this.#msTurn ? msFrameLength(bytes) : turnFrameLength(bytes);
    return length > LONGEST_EARLY_FRAME && !this.allocation ? NOT_A_FRAME : length;
  });

  constructor(shard: Shard, socket: Socket, local: Endpoint, forget: () => void) {
    this.#shard = shard;
    this.#stream = this.#tcp = socket;
    this.#forget = forget;
    this.client = socketEndpoint(socket.remoteAddress ?? "", socket.remotePort ?? 0);
    this.local = local;
    socket.on("end", this.#ended).on("close", () => this.#stream === socket && this.close());
    this.changed();
  }

  begin(first: Uint8Array, policy: StreamPolicy): void {
    const { counts } = this.#shard;
    if (policy.msTurn && first[0] === FrameType.control) return this.#beginMsTurn(first);
    if (policy.msTurn && beginsLike(CLIENT_HELLO, first)) return this.#beginPseudoTls(first, policy);
    const stream = openStream(this.#tcp, first, policy.tls);
    if (stream === undefined || (stream === this.#tcp && !policy.plain)) {
      counts[Count.dropMalformed]++;
      return this.close();
    }
    if (stream === this.#tcp) {
      this.#tcp.on("data", this.#received);
      return this.#received(first);
    }
    this.protocol = "tls";
    this.#tcp.off("end", this.#ended);
    let isSecure = false;
    this.#stream = stream;
    this.#stream.on("secure", () => isSecure = true).on("data", this.#received).on("end", this.#ended);
    this.#stream.on("error", () => this.close()).on("close", () => {
      if (!isSecure) counts[Count.handshakesFailed]++;
      this.close();
    });
  }

  changed(): void {
    this.#shard.waitingRoom.update(this, !this.allocation && !this.#toPeer && !this.isClosed);
  }

  respond(frame: Uint8Array): void {
    if (this.#msTurn) this.#msTurn.respond(frame);
    else if (this.#stream.writableLength > 2 * MOST_UNSENT) this.close();
    else if (this.#stream.writable) this.#stream.write(frame);
  }

  relay(channel: number | undefined, bytes: Uint8Array): boolean {
    if (!this.#stream.writable || this.#stream.writableLength > MOST_UNSENT) return false;
    this.#stream.write(channel === undefined ? bytes : encodeChannelData(channel, bytes, true));
    return true;
  }

  splice(peer: PeerConnection, meter: StreamMeter): void {
    if (this.isClosed) return peer.close();
    this.#stream.off("data", this.#received).off("end", this.#ended);
    this.#toPeer = splice(this.#stream, peer, meter);
    this.changed();
  }

  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.#forget();
    this.#stream.destroy();
    this.#tcp.destroy();
    this.#shard.server.disconnected(this);
    this.changed();
  }

  /** Until the whole hello is there, it may still turn out to be real TLS. */
  #beginPseudoTls(start: Uint8Array, policy: StreamPolicy): void {
    if (start.length < CLIENT_HELLO.length) {
      return void this.#tcp.once(
        "data",
        (more: Uint8Array) => this.begin(Buffer.concat([start, more]), policy),
      );
    }
    this.isPseudoTls = true;
    // In one write, since libnice wants it in one read.
    this.#tcp.write(encodeHello(SERVER_HELLO, Date.now()));
    this.#beginMsTurn(start.subarray(CLIENT_HELLO.length));
  }

  #beginMsTurn(first: Uint8Array): void {
    const { server, counts } = this.#shard;
    const stream = this.#msTurn = new MsStream(this.#tcp);
    this.join = stream.join.bind(stream);
    // MS-TURN section 3.1.10: an improperly formed message ends the connection.
    const take = (frame: Uint8Array): unknown =>
      this.isClosed || server.receiveMsFrame(this, frame) || this.close();
    const received = (chunk: Uint8Array): void => {
      if (this.#framer.push(chunk, take)) return;
      counts[Count.dropMalformed]++;
      this.close();
    };
    this.#tcp.on("data", received);
    received(first);
  }

  /** A client that has finished sending still gets the answers it is owed. */
  readonly #ended = (): void => {
    this.#shard.server.disconnected(this);
    this.#stream.end(() => this.close());
  };

  readonly #received = (chunk: Uint8Array): void => {
    const { server, counts } = this.#shard;
    const take = (frame: Uint8Array): unknown =>
      this.isClosed || (this.#toPeer ? this.#toPeer(frame) : server.receive(this, frame, NO_MARKS));
    if (this.#framer.push(chunk, take)) return;
    counts[Count.dropMalformed]++;
    this.close();
  };
}
