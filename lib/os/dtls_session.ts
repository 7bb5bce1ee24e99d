// DTLS between memory buffers: the caller owns the socket and the timer.
import { tryParseAddress } from "../ip/endpoint.ts";
import { createCallback, cString } from "./ffi.ts";
import { allocated, openSsl, readString, takeError } from "./openssl.ts";

const Control = { setMtu: 17, serverName: 55, handleTimeout: 74 } as const;
const BIO_CTRL_RESET = 1;
const X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS = 4;
const [SSL_ERROR_WANT_READ, SSL_ERROR_ZERO_RETURN] = [2, 6];
const RECORD_HEADER = 13;
/** Handshake datagrams of this size cross any path. */
const HANDSHAKE_MTU = 1200;
const LARGEST_RECORD = 16384;

export interface DtlsEvents {
  /** These bytes are valid only during the call. */
  send(datagram: Uint8Array): void;
  data(bytes: Uint8Array): void;
  established?(): void;
  /** The other side ended it. `fault` is undefined for an orderly close. */
  ended(fault: string | undefined, isCertificate: boolean): void;
}

const plain = new Uint8Array(new ArrayBuffer(LARGEST_RECORD));
const outgoing = new Uint8Array(new ArrayBuffer(1 << 17));

/** For OpenSSL's callbacks, while one client's datagram is in hand: the cookies valid for it, newest first. */
let currentCookies: readonly Uint8Array[] = [];
let cookieCallbacks: readonly [generate: number, verify: number] | undefined;
let unusedPeerAddress: number | undefined;

export class DtlsSession {
  #ssl: number;
  readonly #input: number;
  readonly #output: number;
  readonly #events: DtlsEvents;
  readonly #cookies: readonly Uint8Array[];
  #isEstablished = false;
  #largestRecord = LARGEST_RECORD;

  private constructor(context: number, events: DtlsEvents, cookies: readonly Uint8Array[]) {
    const ssl = openSsl();
    this.#events = events;
    this.#cookies = cookies;
    this.#ssl = allocated(ssl.SSL_new(context));
    this.#input = ssl.BIO_new(ssl.BIO_s_mem());
    this.#output = ssl.BIO_new(ssl.BIO_s_mem());
    ssl.SSL_set_bio(this.#ssl, this.#input, this.#output);
    try {
      [this.#input, this.#output].forEach(allocated);
    } catch (error) {
      this.#free();
      throw error;
    }
    ssl.SSL_ctrl(this.#ssl, Control.setMtu, HANDSHAKE_MTU, null);
  }

  /** Starts a handshake with a server whose certificate must be for `name`. */
  static connect(context: number, name: string, events: DtlsEvents): DtlsSession {
    const ssl = openSsl();
    const session = new DtlsSession(context, events, []);
    // RFC 8489 section 6.2.3 allows a wildcard only as a whole label.
    ssl.SSL_set_hostflags(session.#ssl, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);
    const isAddress = tryParseAddress(name) !== undefined;
    const result = isAddress
      ? ssl.X509_VERIFY_PARAM_set1_ip_asc(ssl.SSL_get0_param(session.#ssl), cString(name))
      : ssl.SSL_set1_host(session.#ssl, cString(name)) &
        ssl.SSL_ctrl(session.#ssl, Control.serverName, 0, cString(name));
    if (result !== 1) {
      const reason = takeError();
      session.#free();
      throw new Error(`OpenSSL cannot check a certificate for this name: ${reason}`);
    }
    ssl.SSL_set_connect_state(session.#ssl);
    session.advance();
    return session;
  }

  /**
   * Takes a ClientHello. Unless it has one of `cookies`, it is answered with the first and nothing is kept
   * (RFC 6347 section 4.2.1). Otherwise the new session is returned, for the caller to `advance`.
   */
  static accept(
    context: number,
    hello: Uint8Array,
    cookies: readonly Uint8Array[],
    events: DtlsEvents,
  ): DtlsSession | undefined {
    const ssl = openSsl();
    cookieCallbacks ??= [
      createCallback(["word", "word", "word"], generateCookie),
      createCallback(["word", "word", "int"], verifyCookie),
    ];
    ssl.SSL_CTX_set_cookie_generate_cb(context, cookieCallbacks[0]);
    ssl.SSL_CTX_set_cookie_verify_cb(context, cookieCallbacks[1]);
    unusedPeerAddress ??= allocated(ssl.BIO_ADDR_new());
    const session = new DtlsSession(context, events, currentCookies = cookies);
    ssl.SSL_set_accept_state(session.#ssl);
    ssl.BIO_write(session.#input, hello, hello.length);
    if (ssl.DTLSv1_listen(session.#ssl, unusedPeerAddress) === 1) return session;
    session.#transmit();
    session.#free();
  }

  get isEstablished(): boolean {
    return this.#isEstablished;
  }

  receive(datagram: Uint8Array): void {
    if (this.#ssl === 0) return;
    // What is left of an earlier datagram must not run on into this one.
    openSsl().BIO_ctrl(this.#input, BIO_CTRL_RESET, 0, 0);
    openSsl().BIO_write(this.#input, datagram, datagram.length);
    this.advance();
  }

  /** Does whatever the input so far allows. */
  advance(): void {
    const ssl = openSsl();
    while (this.#ssl !== 0) {
      currentCookies = this.#cookies;
      // SSL_get_error(3) would take any earlier error on this thread for this session's.
      ssl.ERR_clear_error();
      const length = ssl.SSL_read(this.#ssl, plain, plain.length);
      const status = length > 0 ? 0 : ssl.SSL_get_error(this.#ssl, length);
      this.#transmit();
      if (status !== 0 && status !== SSL_ERROR_WANT_READ) return this.#end(status === SSL_ERROR_ZERO_RETURN);
      if (!this.#isEstablished && ssl.SSL_is_init_finished(this.#ssl) === 1) {
        this.#isEstablished = true;
        // A client may ask for smaller records (RFC 6066 section 4), and writing a larger one is fatal.
        const code = ssl.SSL_SESSION_get_max_fragment_length(ssl.SSL_get_session(this.#ssl)) & 0xff;
        if (code >= 1 && code <= 4) this.#largestRecord = 256 << code;
        this.#events.established?.();
      }
      if (length <= 0) return;
      this.#events.data(plain.subarray(0, length));
    }
  }

  /** Returns false if the bytes do not fit a record, or the session is not open. */
  write(bytes: Uint8Array): boolean {
    if (this.#ssl === 0 || !this.#isEstablished || bytes.length > this.#largestRecord) return false;
    const isWritten = openSsl().SSL_write(this.#ssl, bytes, bytes.length) > 0;
    if (isWritten) this.#transmit();
    else takeError();
    return isWritten;
  }

  /** Repeats the last flight of the handshake if it is overdue. Call it every second or less until established. */
  checkTimer(): void {
    if (this.#ssl === 0) return;
    if (openSsl().SSL_ctrl(this.#ssl, Control.handleTimeout, 0, null) < 0) this.#end(false);
    else this.#transmit();
  }

  /** Frees it, after telling the other side unless `quietly`. */
  close(quietly = false): void {
    if (this.#ssl !== 0 && this.#isEstablished && !quietly) {
      openSsl().SSL_shutdown(this.#ssl);
      this.#transmit();
    }
    this.#free();
  }

  #end(isOrderly: boolean): void {
    const ssl = openSsl();
    const verdict = ssl.SSL_get_verify_result(this.#ssl);
    const fault = isOrderly
      ? undefined
      : verdict === 0
      ? takeError()
      : readString(ssl.X509_verify_cert_error_string(verdict));
    this.close(!isOrderly);
    this.#events.ended(fault, verdict !== 0);
  }

  #free(): void {
    if (this.#ssl !== 0) openSsl().SSL_free(this.#ssl);
    this.#ssl = 0;
    openSsl().ERR_clear_error();
  }

  /** A memory buffer forgets where datagrams end, so whole records are packed into them again. */
  #transmit(): void {
    const end = openSsl().BIO_read(this.#output, outgoing, outgoing.length);
    for (let start = 0, at = 0; at < end; start = at) {
      const recordEnd = (): number => at + RECORD_HEADER + ((outgoing[at + 11] << 8) | outgoing[at + 12]);
      do at = recordEnd(); while (at < end && recordEnd() - start <= HANDSHAKE_MTU);
      this.#events.send(outgoing.subarray(start, at));
    }
  }
}

function generateCookie(_: number, into: number, lengthInto: number): number {
  const [cookie] = currentCookies;
  openSsl().memmove(into, cookie, cookie.length);
  openSsl().memmove(lengthInto, Uint32Array.of(cookie.length), 4);
  return 1;
}

function verifyCookie(_: number, given: number, length: number): number {
  return currentCookies.some((cookie) =>
      cookie.length === length && openSsl().CRYPTO_memcmp(given, cookie, length) === 0
    )
    ? 1
    : 0;
}
