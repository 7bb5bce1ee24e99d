// TLS whose records travel in EAP instead of a socket.
import { Buffer } from "node:buffer";
import { Duplex } from "node:stream";
import { setImmediate as nextTurn } from "node:timers/promises";
import { TLSSocket } from "node:tls";
import { messageOf, NatkitError } from "../base/errors.ts";
import { printable } from "../base/text.ts";
import { EAP_TYPE } from "./packet.ts";

const MSK_BYTES = 64;

export function hasTlsExporter(): boolean {
  return typeof TLSSocket.prototype.exportKeyingMaterial === "function";
}

export function checkTlsExporter(): void {
  if (hasTlsExporter()) return;
  throw new NatkitError(
    "unsupported",
    "EAP-TTLS takes its key from the TLS exporter, and this runtime's node:tls has no exportKeyingMaterial",
    "Use the natkit executable, or run on Bun.",
  );
}

/** What TLS made of the input since the last flight. */
export interface Flight {
  /** For the other side. After a failure they may hold an alert. */
  readonly records: Uint8Array;
  readonly plaintext: Uint8Array;
  readonly failure: string | undefined;
}

export class TlsTunnel {
  readonly socket: TLSSocket;
  readonly #wire: Duplex;
  readonly #records: Uint8Array[] = [];
  readonly #plaintext: Uint8Array[] = [];
  #events = 0;
  #isEstablished = false;
  #failure: string | undefined;

  /** `established` is the event by which this side's socket reports a complete, verified handshake. */
  constructor(open: (wire: Duplex) => TLSSocket, established: "secure" | "secureConnect") {
    this.#wire = new Duplex({
      read() {},
      write: (chunk: Uint8Array, _encoding, done) => {
        this.#collect(this.#records, chunk);
        done();
      },
    }).on("error", (error) => this.#fail(messageOf(error)));
    this.socket = open(this.#wire)
      .on(established, () => {
        this.#isEstablished = true;
        this.#events++;
      })
      .on("data", (chunk: Uint8Array) => this.#collect(this.#plaintext, chunk))
      .on("error", (error) => this.#fail(messageOf(error)))
      .on("end", () => this.#fail("the tunnel was closed"))
      .on("close", () => this.#fail("the tunnel was closed"));
  }

  get isEstablished(): boolean {
    return this.#isEstablished;
  }

  /** Feeds it the other side's records, which may be none. */
  receive(records: Uint8Array): Promise<Flight> {
    return this.#flightAfter(() => records.length > 0 && this.#wire.push(Buffer.from(records)));
  }

  send(plaintext: Uint8Array): Promise<Flight> {
    return this.#flightAfter(() => this.socket.write(plaintext));
  }

  /** RFC 5281 section 8, and RFC 9427 section 2.1. In TLS 1.3 the length asked for changes every byte. */
  masterSessionKey(): Uint8Array {
    const material = this.socket.getProtocol() === "TLSv1.3"
      ? this.socket.exportKeyingMaterial(
        2 * MSK_BYTES,
        "EXPORTER_EAP_TLS_Key_Material",
        Buffer.of(EAP_TYPE.ttls),
      )
      // No context is not the same as an empty one (RFC 5705 section 4), though the declared type demands one.
      : this.socket.exportKeyingMaterial(2 * MSK_BYTES, "ttls keying material", undefined as never);
    return Uint8Array.from(material.subarray(0, MSK_BYTES));
  }

  close(): void {
    this.#fail("the tunnel was closed");
    this.socket.destroy();
    this.#wire.destroy();
  }

  /**
   * TLS in memory waits for no timer, thread or descriptor: all its work is queued on the event loop. So a
   * whole turn of the loop in which it did nothing means that it needs more input, however slow the machine.
   */
  async #flightAfter(action: () => void): Promise<Flight> {
    try {
      if (this.#failure === undefined) action();
    } catch (error) {
      this.#fail(messageOf(error));
    }
    for (let seen = -1; seen !== this.#events; await nextTurn()) seen = this.#events;
    return {
      records: Buffer.concat(this.#records.splice(0)),
      plaintext: Buffer.concat(this.#plaintext.splice(0)),
      failure: this.#failure,
    };
  }

  #collect(chunks: Uint8Array[], chunk: Uint8Array): void {
    chunks.push(Uint8Array.from(chunk));
    this.#events++;
  }

  #fail(reason: string): void {
    this.#failure ??= printable(reason);
    this.#events++;
  }
}
