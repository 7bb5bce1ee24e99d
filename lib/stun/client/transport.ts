import type { Endpoint } from "../../ip/endpoint.ts";
import type { FrameLength } from "../wire/framing.ts";
import type { StunFailure } from "./failure.ts";

export type Protocol = "udp" | "tcp" | "tls" | "dtls";

export function isReliable(protocol: Protocol): boolean {
  return protocol === "tcp" || protocol === "tls";
}

export function isSecure(protocol: Protocol): boolean {
  return protocol === "tls" || protocol === "dtls";
}

/** One address of a server, and how to talk to it. */
export interface Target {
  readonly protocol: Protocol;
  readonly endpoint: Endpoint;
  /** The name, or the address as text, that its certificate must be for. */
  readonly serverName: string;
}

/** A path to one server that carries whole frames. */
export interface Transport {
  /** Its address is unspecified where the runtime does not tell it. */
  readonly local: Endpoint;
  /** Never throws: a failure goes to the receiver. */
  send(frame: Uint8Array): void;
  /** May be called again. The receiver hears nothing afterwards. */
  close(): void;
}

export interface Receiver {
  /** The bytes must not be overwritten later. */
  frame(bytes: Uint8Array): void;
  /** Fails the transactions in progress. `isFinal` is false for an ICMP error, which a socket outlives. */
  failed(failure: StunFailure, isFinal: boolean): void;
}

export interface DialOptions {
  /** The address and port to send from. An unspecified address or port 0 leaves that to the system. */
  readonly local?: Endpoint;
  /** Certificates in PEM to trust instead of the system's. */
  readonly ca?: string;
  /** How a stream is cut into frames. By default it carries STUN alone. */
  readonly frameLength?: FrameLength;
  /** Abandons the dialling. */
  readonly signal?: AbortSignal;
}

/** Opens a transport, or rejects with a `StunFailure`. A secure one has checked the certificate by then. */
export type Dialer = (target: Target, receiver: Receiver, options: DialOptions) => Promise<Transport>;
