// What a protocol needs of UDP sockets. lib/os has a portable and a batched implementation.
import type { Endpoint } from "./endpoint.ts";

/** The IP header fields that go with a datagram: the traffic class, then the hop limit, then DF. */
export type Marks = number;

/** The system's defaults, or on receipt: not known. */
export const NO_MARKS: Marks = 0;
export const ONE_HOP: Marks = 1 << 8;
export const DONT_FRAGMENT_MARK: Marks = 1 << 16;

export function hopLimitOf(marks: Marks): number {
  return (marks >> 8) & 0xff;
}

export interface UdpReceiver {
  /** The bytes are valid only during the call. */
  datagram(bytes: Uint8Array, from: Endpoint, marks: Marks): void;
  /** An ICMP error about something sent to `peer`. Only sockets whose receiver has this method ask for them. */
  icmpError?(peer: Endpoint, type: number, code: number, mtu: number): void;
}

export interface UdpSocket {
  /** Sends `head`, if any, and `body` as one datagram. It copies them, and never throws. */
  send(to: Endpoint, head: Uint8Array | undefined, body: Uint8Array, marks: Marks): void;
  close(): void;
}

export interface UdpNetwork {
  /** Whether marks and ICMP errors work. */
  readonly controlsHeaders: boolean;
  /** A `listener` gets large buffers, and may share its port with other threads'. Rejects with the system's error. */
  bind(local: Endpoint, receiver: UdpReceiver, role: "listener" | "relay"): Promise<UdpSocket>;
}

/** A key for a `Map` of endpoints. */
export type EndpointKey = number | bigint;

export function endpointKey({ address, port }: Endpoint): EndpointKey {
  return typeof address === "number" ? address * 65536 + port : (address << 16n) | BigInt(port);
}
