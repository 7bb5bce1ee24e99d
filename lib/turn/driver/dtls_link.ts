import type { Endpoint } from "../../ip/endpoint.ts";
import type { DtlsConnection, DtlsHandler } from "../../stun/server/dtls_listener.ts";
import type { Allocation } from "../server/allocation.ts";
import { Count } from "../server/counters.ts";
import type { Link } from "../server/environment.ts";
import { encodeChannelData } from "../wire.ts";
import type { Shard } from "./shard.ts";

/** A client over DTLS, from its verified cookie to the end of its session. */
export class DtlsLink implements Link, DtlsHandler {
  readonly protocol = "dtls";
  readonly client: Endpoint;
  readonly local: Endpoint;
  allocation: Allocation | undefined = undefined;
  isBusy = false;
  isClosed = false;
  readonly #connection: DtlsConnection;
  readonly #shard: Shard;

  constructor(shard: Shard, connection: DtlsConnection, local: Endpoint) {
    this.#shard = shard;
    this.#connection = connection;
    this.client = connection.client;
    this.local = local;
    this.changed();
  }

  changed(): void {
    this.#shard.waitingRoom.update(this.#connection, !this.allocation && !this.isClosed);
  }

  respond(frame: Uint8Array): void {
    this.#connection.write(frame, 0);
  }

  relay(channel: number | undefined, bytes: Uint8Array, marks: number): boolean {
    const frame = channel === undefined ? bytes : encodeChannelData(channel, bytes, false);
    if (!this.#connection.write(frame, marks)) this.#shard.counts[Count.dropTooBig]++;
    return true;
  }

  data(bytes: Uint8Array, marks: number): void {
    this.#shard.server.receive(this, bytes, marks);
  }

  closed(handshakeFailed: boolean): void {
    this.isClosed = true;
    if (handshakeFailed) this.#shard.counts[Count.handshakesFailed]++;
    this.#shard.server.disconnected(this);
    this.changed();
  }
}
