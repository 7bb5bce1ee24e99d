// The built-in EAP server: EAP-TTLSv0 with inner PAP (RFC 5281, RFC 9427).
import { Buffer, isUtf8 } from "node:buffer";
import { constants, createHash, timingSafeEqual } from "node:crypto";
import { type SecureContext, TLSSocket } from "node:tls";
import { type KeyPair, serverContext } from "../service/certificates.ts";
import { Authenticator, type EapServer, type Verdict } from "./authenticator.ts";
import type { EapAuthenticator } from "./conversation.ts";
import { EAP_TYPE, type TypedPacket } from "./packet.ts";
import { checkTlsExporter, TlsTunnel } from "./tls_tunnel.ts";
import { decodePap } from "./ttls_avp.ts";
import { checkLargestPacket, decodeFrame, encodeFrame, Fragmenter } from "./ttls_framing.ts";

/** A peer sends no certificate, so its longest message is a ClientHello. */
const LONGEST_MESSAGE = 16_384;

export interface TtlsServerSettings extends KeyPair {
  readonly passwordOf: (user: string) => string | undefined;
  readonly largestPacket: number;
}

/** Returns what makes the authenticator of each conversation. */
export function ttlsAuthenticators(settings: TtlsServerSettings): () => EapAuthenticator {
  checkTlsExporter();
  checkLargestPacket(settings.largestPacket);
  // RFC 9427 section 5.1: no tickets, as TLS would issue them before the password is checked.
  const context = serverContext(settings.cert, settings.key, { secureOptions: constants.SSL_OP_NO_TICKET });
  return () => new Authenticator(new TtlsServer(settings, context));
}

class TtlsServer implements EapServer {
  readonly #settings: TtlsServerSettings;
  readonly #context: SecureContext;
  readonly #fragmenter: Fragmenter;
  #tunnel: TlsTunnel | undefined;

  constructor(settings: TtlsServerSettings, context: SecureContext) {
    this.#settings = settings;
    this.#context = context;
    this.#fragmenter = new Fragmenter(settings.largestPacket, LONGEST_MESSAGE);
  }

  async decide({ identifier, type, data }: TypedPacket): Promise<Verdict> {
    const ask = (data: Uint8Array): Verdict => ({
      kind: "request",
      request: { code: "request", identifier: (identifier + 1) & 0xff, type: EAP_TYPE.ttls, data },
    });
    if (type === EAP_TYPE.identity) return ask(encodeFrame({ start: true, data: new Uint8Array() }));
    if (type === EAP_TYPE.nak) return failure("the client does not offer EAP-TTLS");
    const frame = decodeFrame(data);
    if (frame === undefined) return { kind: "discard", reason: "a truncated EAP-TTLS packet" };
    const arrival = this.#fragmenter.receive(frame);
    if (arrival.kind === "fault") return failure(arrival.reason);
    if (arrival.kind === "reply") return ask(arrival.frame);
    if (arrival.message.length === 0) return failure("the client gave up; it may not trust the certificate");

    const tunnel = this.#tunnel ??= new TlsTunnel(
      (wire) => new TLSSocket(wire, { isServer: true, secureContext: this.#context }),
      "secure",
    );
    const flight = await tunnel.receive(arrival.message);
    if (flight.failure !== undefined) return failure(`TLS failed: ${flight.failure}`);
    // RFC 9427 section 3: inner data counts only after the peer's Finished, and may come along with it.
    if (tunnel.isEstablished && flight.plaintext.length > 0) {
      return this.#checkPassword(tunnel, flight.plaintext);
    }
    return ask(this.#fragmenter.send(flight.records));
  }

  close(): void {
    this.#tunnel?.close();
  }

  #checkPassword(tunnel: TlsTunnel, plaintext: Uint8Array): Verdict {
    const offered = decodePap(plaintext);
    if (offered === undefined || !isUtf8(offered.user)) {
      return failure("the inner method is not well-formed PAP");
    }
    const user = Buffer.from(offered.user).toString();
    const password = this.#settings.passwordOf(user);
    // Digests have one length, and an unknown user costs the same work.
    const isMatch = timingSafeEqual(digest(offered.password), digest(password ?? ""));
    if (!isMatch || password === undefined) return failure("wrong name or password");
    return { kind: "success", user, msk: tunnel.masterSessionKey() };
  }
}

const digest = (secret: Uint8Array | string): Uint8Array => createHash("sha256").update(secret).digest();
const failure = (reason: string): Verdict => ({ kind: "failure", reason });
