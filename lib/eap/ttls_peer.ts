// The client's side of EAP (RFC 3748), with EAP-TTLSv0 and inner PAP (RFC 5281, RFC 9427) as its one method.
import { Buffer } from "node:buffer";
import { checkServerIdentity, connect } from "node:tls";
import { sameBytes } from "../base/bytes.ts";
import { invalidInput, messageOf } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import type { EapPeer, PeerStep } from "./conversation.ts";
import { ANONYMOUS, decodeEap, EAP_TYPE, encodeEap, TYPED_HEADER_BYTES, type TypedPacket } from "./packet.ts";
import { checkTlsExporter, type Flight, TlsTunnel } from "./tls_tunnel.ts";
import { decodeAvps, encodePap } from "./ttls_avp.ts";
import { checkLargestPacket, decodeFrame, Fragmenter, MOST_ROUNDS } from "./ttls_framing.ts";

/** Room for a long certificate chain. */
const LONGEST_MESSAGE = 65_536;

export interface TtlsPeerSettings {
  readonly user: string;
  readonly password: string;
  /** The only authorities trusted, in PEM. */
  readonly ca: string;
  /** A name that the server's certificate must have. Without it, any certificate from `ca` will do. */
  readonly serverName?: string | undefined;
  readonly largestPacket: number;
  readonly maxVersion?: "TLSv1.2" | "TLSv1.3";
}

export function createTtlsPeer(settings: TtlsPeerSettings): EapPeer {
  checkTlsExporter();
  checkLargestPacket(settings.largestPacket);
  // Given no authority, TLS would trust every public one.
  if (!settings.ca.includes("CERTIFICATE-----")) {
    throw invalidInput("ca holds no certificate", "Give the PEM text of the server's certificate authority.");
  }
  return new TtlsPeer(settings);
}

class TtlsPeer implements EapPeer {
  readonly #settings: TtlsPeerSettings;
  readonly #fragmenter: Fragmenter;
  #tunnel: TlsTunnel | undefined;
  /** Set when the password goes out, so only once the server is verified. */
  #msk: Uint8Array | undefined;
  #last: { identifier: number; request: Uint8Array; step: PeerStep } | undefined;
  #rounds = 0;
  #isOver = false;

  constructor(settings: TtlsPeerSettings) {
    this.#settings = settings;
    this.#fragmenter = new Fragmenter(settings.largestPacket, LONGEST_MESSAGE);
  }

  async receive(bytes: Uint8Array): Promise<PeerStep> {
    if (this.#isOver) return discard("the conversation is over");
    const step = await this.#step(bytes).catch((error) => failure(`TLS failed: ${messageOf(error)}`));
    if (step.kind === "success" || step.kind === "failure") this.close();
    return step;
  }

  close(): void {
    this.#isOver = true;
    this.#tunnel?.close();
  }

  async #step(bytes: Uint8Array): Promise<PeerStep> {
    const packet = decodeEap(bytes);
    if (packet === undefined || packet.code === "response") return discard("not an EAP packet for a peer");
    if (packet.code === "success" || packet.code === "failure") {
      if (packet.identifier !== this.#last?.identifier) return discard("a result for another response");
      return this.#conclude(packet.code);
    }
    // RFC 3748 section 4.1: a duplicate gets the same response, and is not processed again.
    if (this.#last && sameBytes(bytes, this.#last.request)) return this.#last.step;
    if (++this.#rounds > MOST_ROUNDS) return failure(`the server sent over ${MOST_ROUNDS} requests`);
    const step = await this.#answer(packet);
    if (step.kind === "response") {
      this.#last = { identifier: packet.identifier, request: Uint8Array.from(bytes), step };
    }
    return step;
  }

  #conclude(result: "success" | "failure"): PeerStep {
    const msk = this.#fragmenter.isSending ? undefined : this.#msk;
    if (result === "failure") {
      return failure(
        msk ? "the server refused the name or password" : "the server gave up before the password",
      );
    }
    // RFC 3748 section 4.2: anybody can forge a Success.
    return msk ? { kind: "success", msk } : discard("EAP-Success before the server was authenticated");
  }

  async #answer({ identifier, type, data }: TypedPacket): Promise<PeerStep> {
    if (type === EAP_TYPE.ttls) return await this.#answerTtls(identifier, data);
    if (type === EAP_TYPE.notification) return respond(identifier, type, new Uint8Array());
    // RFC 3748 section 2.1: a method that has begun is the only one.
    if (this.#tunnel || type === EAP_TYPE.nak) return discard("a request of an unexpected type");
    if (type !== EAP_TYPE.identity) return respond(identifier, EAP_TYPE.nak, Uint8Array.of(EAP_TYPE.ttls));
    // RFC 5281 section 7.3: only the realm, which routes the request, travels in the clear.
    const { user, largestPacket } = this.#settings;
    const identity = Buffer.from(ANONYMOUS + (/@[^@]+$/.exec(user)?.[0] ?? ""));
    return respond(identifier, type, identity.subarray(0, largestPacket - TYPED_HEADER_BYTES));
  }

  async #answerTtls(identifier: number, data: Uint8Array): Promise<PeerStep> {
    const frame = decodeFrame(data);
    if (frame === undefined) return discard("a truncated EAP-TTLS packet");
    let flight: Flight;
    if (this.#tunnel === undefined) {
      // RFC 5281 section 9.2.1: whatever version the Start offers, we answer with 0.
      if (!frame.start) return discard("EAP-TTLS without a Start");
      this.#tunnel = this.#openTunnel();
      flight = await this.#tunnel.receive(new Uint8Array());
    } else {
      const arrival = this.#fragmenter.receive(frame);
      if (arrival.kind === "fault") return failure(arrival.reason);
      if (arrival.kind === "reply") return respond(identifier, EAP_TYPE.ttls, arrival.frame);
      flight = await this.#advance(this.#tunnel, arrival.message);
    }
    const { packet } = respond(identifier, EAP_TYPE.ttls, this.#fragmenter.send(flight.records));
    if (flight.failure === undefined) return { kind: "response", packet };
    return { kind: "failure", reason: `no trusted TLS tunnel to the server: ${flight.failure}`, packet };
  }

  #openTunnel(): TlsTunnel {
    const { ca, serverName, maxVersion = "TLSv1.3" } = this.#settings;
    return new TlsTunnel((socket) =>
      connect({
        socket,
        ca,
        minVersion: "TLSv1.2",
        maxVersion,
        rejectUnauthorized: true,
        checkServerIdentity: (_host, certificate) =>
          serverName !== undefined && checkServerIdentity(serverName, certificate)
            ? new Error(`its certificate is not for ${quote(serverName)}`)
            : undefined,
      }), "secureConnect");
  }

  async #advance(tunnel: TlsTunnel, records: Uint8Array): Promise<Flight> {
    const flight = await tunnel.receive(records);
    if (flight.failure !== undefined || !tunnel.isEstablished) return flight;
    if (!canIgnore(flight.plaintext)) return { ...flight, failure: "it asks for more than a password" };
    // In TLS 1.3 our Finished goes alone, since not every server looks for inner data behind it.
    if (this.#msk !== undefined || flight.records.length > 0) return flight;
    this.#msk = tunnel.masterSessionKey();
    return await tunnel.send(encodePap(this.#settings.user, this.#settings.password));
  }
}

/** One zero byte is TLS 1.3's sign of success (RFC 9427 section 4). AVPs are as in RFC 5281 section 10.1. */
function canIgnore(plaintext: Uint8Array): boolean {
  if (plaintext.length === 1) return plaintext[0] === 0;
  return decodeAvps(plaintext)?.every((avp) => !avp.mandatory) ?? false;
}

function respond(identifier: number, type: number, data: Uint8Array): PeerStep & { kind: "response" } {
  return { kind: "response", packet: encodeEap({ code: "response", identifier, type, data }) };
}

const discard = (reason: string): PeerStep => ({ kind: "discard", reason });
const failure = (reason: string): PeerStep => ({ kind: "failure", reason });
