// What every authenticator does (RFC 3748 section 4): ask for an identity, match responses to requests, and end.
import { randomInt } from "node:crypto";
import { messageOf } from "../base/errors.ts";
import type { AuthenticatorStep, EapAuthenticator } from "./conversation.ts";
import { decodeEap, EAP_TYPE, encodeEap, type TypedPacket } from "./packet.ts";
import { MOST_ROUNDS } from "./ttls_framing.ts";

export type Verdict =
  | { kind: "request"; request: TypedPacket }
  | { kind: "success"; msk: Uint8Array; user: string }
  | { kind: "failure" | "discard"; reason: string };

/** The side that decides: a method of our own, or a RADIUS server. */
export interface EapServer {
  /** The first response is the identity. Each later one has the type of the last request, or is a Nak. */
  decide(response: TypedPacket): Promise<Verdict>;
  close(): void;
}

export class Authenticator implements EapAuthenticator {
  readonly #server: EapServer;
  #request: TypedPacket = {
    code: "request",
    identifier: randomInt(256),
    type: EAP_TYPE.identity,
    data: new Uint8Array(),
  };
  #rounds = 0;
  #isOver = false;

  constructor(server: EapServer) {
    this.#server = server;
  }

  start(): Uint8Array {
    return encodeEap(this.#request);
  }

  async receive(bytes: Uint8Array): Promise<AuthenticatorStep> {
    const response = decodeEap(bytes);
    if (response?.code !== "response") return { kind: "discard", reason: "not an EAP-Response" };
    const { identifier, type } = this.#request;
    const isNak = response.type === EAP_TYPE.nak && type > EAP_TYPE.nak;
    if (this.#isOver || response.identifier !== identifier || (response.type !== type && !isNak)) {
      return { kind: "discard", reason: "not the response that is awaited" };
    }
    const verdict = await this.#decide(response);
    if (verdict.kind === "discard") return { kind: "discard", reason: verdict.reason };
    if (verdict.kind === "request") {
      this.#request = verdict.request;
      return { kind: "request", packet: encodeEap(verdict.request) };
    }
    this.close();
    if (verdict.kind === "success") return { ...verdict, packet: encodeEap({ code: "success", identifier }) };
    return { kind: "failure", reason: verdict.reason, packet: encodeEap({ code: "failure", identifier }) };
  }

  close(): void {
    this.#isOver = true;
    this.#server.close();
  }

  async #decide(response: TypedPacket): Promise<Verdict> {
    if (++this.#rounds > MOST_ROUNDS) {
      return { kind: "failure", reason: `no result in ${MOST_ROUNDS} rounds` };
    }
    try {
      return await this.#server.decide(response);
    } catch (error) {
      return { kind: "failure", reason: messageOf(error) };
    }
  }
}
