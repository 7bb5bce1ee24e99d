import type { Endpoint } from "../../ip/endpoint.ts";
import { type EndpointKey, endpointKey, type Marks, type UdpSocket } from "../../ip/udp.ts";
import { writeUint32 } from "../../stun/wire/header.ts";
import type { Allocation } from "../server/allocation.ts";
import type { Link } from "../server/environment.ts";
import { CHANNEL_HEADER } from "../wire.ts";

const channelHeader = new Uint8Array(CHANNEL_HEADER);

/** A client over plain UDP. It is in its listener's table only while it has an allocation or is busy. */
export class UdpLink implements Link {
  readonly protocol = "udp";
  readonly isClosed = false;
  readonly client: Endpoint;
  allocation: Allocation | undefined = undefined;
  isBusy = false;
  readonly #listener: UdpListener;

  constructor(listener: UdpListener, client: Endpoint) {
    this.#listener = listener;
    this.client = client;
  }

  get local(): Endpoint {
    return this.#listener.local;
  }

  changed(): void {
    const { links } = this.#listener;
    if (this.allocation || this.isBusy) links.set(endpointKey(this.client), this);
    else links.delete(endpointKey(this.client));
  }

  respond(frame: Uint8Array): void {
    this.#listener.socket.send(this.client, undefined, frame, 0);
  }

  relay(channel: number | undefined, bytes: Uint8Array, marks: Marks): boolean {
    if (channel !== undefined) writeUint32(channelHeader, 0, (channel << 16) | bytes.length);
    this.#listener.socket.send(this.client, channel === undefined ? undefined : channelHeader, bytes, marks);
    return true;
  }
}

export interface UdpListener {
  readonly local: Endpoint;
  readonly socket: UdpSocket;
  readonly links: Map<EndpointKey, UdpLink>;
}
