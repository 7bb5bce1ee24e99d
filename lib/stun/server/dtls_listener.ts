// STUN over DTLS (RFC 7350), on a UDP socket that the caller owns.
import { createHmac, randomBytes } from "node:crypto";
import { type Endpoint, formatEndpoint } from "../../ip/endpoint.ts";
import { type EndpointKey, endpointKey, type Marks, NO_MARKS } from "../../ip/udp.ts";
import { DtlsSession } from "../../os/dtls_session.ts";

/** A cookie is good in the period it was made in, and the next. */
const COOKIE_PERIOD_MS = 30_000;
const COOKIE_BYTES = 16;
const HANDSHAKE_RECORD = 22;
const CLIENT_HELLO = 1;
/** In a ClientHello's datagram: after the record header, the handshake header and the version. */
const CLIENT_RANDOM = 27;

/** RFC 7983 section 7. */
export function isDtls(datagram: Uint8Array): boolean {
  return datagram[0] >= 20 && datagram[0] <= 63;
}

export interface DtlsConnection {
  readonly client: Endpoint;
  /** Returns false if the bytes are too many for a record. */
  write(bytes: Uint8Array, marks: Marks): boolean;
  close(): void;
}

export interface DtlsHandler {
  /** The bytes are valid only during the call. */
  data(bytes: Uint8Array, marks: Marks): void;
  /** Called once, whichever side ends it. */
  closed(handshakeFailed: boolean): void;
}

export interface DtlsHost {
  send(to: Endpoint, datagram: Uint8Array, marks: Marks): void;
  /** A client has proved its address. The host must bound how many connections it leaves open. */
  accept(connection: DtlsConnection): DtlsHandler;
}

interface Entry {
  readonly session: DtlsSession;
  readonly clientRandom: string;
  readonly end: (handshakeFailed: boolean, quietly: boolean) => void;
}

/** The DTLS sessions of one socket. A ClientHello without a valid cookie leaves no state behind. */
export class DtlsListener {
  readonly #host: DtlsHost;
  readonly #secret = randomBytes(32);
  readonly #entries = new Map<EndpointKey, Entry>();
  readonly #shakingHands = new Set<DtlsSession>();
  /** Of the datagram being received, and of the one being written. */
  #marksIn = NO_MARKS;
  #marksOut = NO_MARKS;

  constructor(host: DtlsHost) {
    this.#host = host;
  }

  get hasSessions(): boolean {
    return this.#entries.size > 0;
  }

  /** `context`, from `serverContext`, is for new sessions. `now` is in milliseconds. */
  receive(context: number, datagram: Uint8Array, from: Endpoint, marks: Marks, now: number): void {
    const entry = this.#entries.get(endpointKey(from));
    const isHello = datagram[0] === HANDSHAKE_RECORD && datagram[3] + datagram[4] === 0 &&
      datagram[13] === CLIENT_HELLO &&
      datagram[19] + datagram[20] + datagram[21] === 0;
    const clientRandom = isHello
      ? datagram.subarray(CLIENT_RANDOM, CLIENT_RANDOM + 32).toHex()
      : entry?.clientRandom;
    this.#marksIn = marks;
    // RFC 6347 section 4.2.8: a client that starts afresh replaces its session, once it has shown a cookie.
    if (clientRandom === entry?.clientRandom) entry?.session.receive(datagram);
    else if (clientRandom !== undefined) this.#greet(context, datagram, from, clientRandom, now);
  }

  /** Call it about once a second. */
  checkTimers(): void {
    for (const session of this.#shakingHands) session.checkTimer();
  }

  closeAll(): void {
    for (const entry of this.#entries.values()) entry.end(false, false);
  }

  #greet(context: number, hello: Uint8Array, client: Endpoint, clientRandom: string, now: number): void {
    const key = endpointKey(client);
    const period = Math.floor(now / COOKIE_PERIOD_MS);
    const cookies = [period, period - 1].map((when) =>
      createHmac("sha256", this.#secret).update(`${when} ${formatEndpoint(client)} ${clientRandom}`).digest()
        .subarray(0, COOKIE_BYTES)
    );
    const session: DtlsSession | undefined = DtlsSession.accept(context, hello, cookies, {
      send: (datagram) => this.#host.send(client, datagram, this.#marksOut),
      data: (bytes) => handler.data(bytes, this.#marksIn),
      established: () => session && this.#shakingHands.delete(session),
      ended: () => end(!session?.isEstablished, true),
    });
    if (session === undefined) return;

    const end = (handshakeFailed: boolean, quietly: boolean): void => {
      if (this.#entries.get(key)?.session !== session) return;
      this.#entries.delete(key);
      this.#shakingHands.delete(session);
      session.close(quietly);
      handler.closed(handshakeFailed);
    };
    const write = (bytes: Uint8Array, marks: Marks): boolean => {
      this.#marksOut = marks;
      const isWritten = session.write(bytes);
      this.#marksOut = NO_MARKS;
      return isWritten;
    };
    this.#entries.get(key)?.end(false, true);
    this.#entries.set(key, { session, clientRandom, end });
    this.#shakingHands.add(session);
    const handler = this.#host.accept({ client, write, close: () => end(false, false) });
    session.advance();
  }
}
