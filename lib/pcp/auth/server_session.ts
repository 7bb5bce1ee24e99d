// The server's side of one PA session (RFC 7652 section 3). Call `poll` after every other call, and when woken.
import { sameBytes } from "../../base/bytes.ts";
import type { AuthenticatorStep, EapAuthenticator } from "../../eap/conversation.ts";
import type { Address } from "../../ip/endpoint.ts";
import type { PcpCounter } from "../server/counters.ts";
import type { Path } from "../server/mapping.ts";
import type { AuthPolicy } from "../server/policy.ts";
import type { CommonTag } from "../wire/auth_options.ts";
import { encodeResponse } from "../wire/message.ts";
import { findOption, type PcpOption } from "../wire/options.ts";
import { RESULT } from "../wire/results.ts";
import { chooseSuite, OFFER, repeatsOffer, type Suite } from "./algorithms.ts";
import { Channel, ENDINGS, EXCHANGE_MS, type Incoming } from "./channel.ts";
import { EapRun } from "./eap_run.ts";
import { TransportKey } from "./transport_key.ts";

/** Of a session's lifetime. It is later than a client's own, so that the two seldom cross. */
const REAUTHENTICATE_AT = 7 / 8;

/** How the server authenticates. */
export interface AuthRules extends Omit<AuthPolicy, "accounts"> {
  newAuthenticator(client: Address): EapAuthenticator;
  /** Changes when the user's sessions must end. */
  credentialOf(user: string): string | undefined;
}

export interface SessionHost {
  rules(): AuthRules;
  epoch(now: number): number;
  count(counter: PcpCounter): void;
  onRefusal(path: Path, reason: string): void;
  random(): number;
  /** The session has something for `poll`. */
  wake(session: ServerSession): void;
}

export class ServerSession {
  readonly id: number;
  readonly path: Path;
  /** Set once the client has confirmed the first key. */
  user: string | undefined;
  /** The client's, from its first message. */
  nonce: number | undefined;
  /** Whether the client has answered, and so is at the address that it claims. */
  isProven = false;
  isEnded = false;
  readonly #host: SessionHost;
  readonly #channel: Channel;
  #suite: Suite | undefined;
  /** Those that common messages may use, newest first. There are two while a new one is unconfirmed. */
  #keys: TransportKey[] = [];
  #eap: EapRun<AuthenticatorStep> | undefined;
  /** Whom EAP has accepted, until the client confirms the key. */
  #unconfirmed: string | undefined;
  /** Whether the server began this exchange, and the client has not yet joined it. */
  #isInviting = false;
  /** A nonce that the next message must repeat. */
  #echo: PcpOption[] = [];
  #lastCommon: { readonly request: Uint8Array; readonly reply: Uint8Array[] } | undefined;
  #giveUpAt = Infinity;
  #reauthenticateAt = Infinity;
  #expiresAt = Infinity;

  /** Without the client's PA-Initiation, it is the server that starts the session (section 3.1.2). */
  constructor(id: number, path: Path, host: SessionHost, initiation: Incoming | undefined, now: number) {
    this.id = id;
    this.path = path;
    this.#host = host;
    this.#channel = new Channel(id, {
      usualResult: RESULT.AUTHENTICATION_REQUEST,
      encode: (message, time) => encodeResponse({ ...message, lifetime: 0, epoch: host.epoch(time) }),
      random: host.random,
    });
    this.nonce = initiation && findOption(initiation.options, "NONCE")?.value;
    this.#begin(initiation, now);
  }

  receive(message: Incoming, now: number): void {
    const verdict = this.#channel.screen(message, now);
    if (verdict === "handled") return;
    if (verdict !== "new") return this.#host.count(verdict === "forged" ? "authBadTags" : "authReplays");
    const { result } = message;
    if (ENDINGS.includes(result)) {
      if (result === RESULT.SESSION_TERMINATED) return this.terminate(now);
      this.#host.count("authRefusedByClient");
      this.#close();
    } else if (result === RESULT.AUTHENTICATION_REPLY && this.#eap && !this.#eap.isBusy) {
      this.#receiveEap(message, this.#eap, now);
    } else if (result === RESULT.AUTHENTICATION_SUCCEEDED && this.#unconfirmed !== undefined) {
      this.#confirm(message, now);
    } else if (
      result === RESULT.INITIATION && this.user !== undefined && (this.#isIdle || this.#isInviting)
    ) {
      // Section 3.4: if both sides ask at once, the server gives way.
      if (this.#isInviting) this.#channel.withdraw();
      this.#begin(message, now);
    } else {
      this.#host.count("authReplays");
    }
  }

  /** The tagged replies to a common request. `serve` gets it without its tag, if it is authentic and new. */
  answer(
    bytes: Uint8Array,
    tag: CommonTag,
    serve: (request: Uint8Array) => Uint8Array[],
    now: number,
  ): Uint8Array[] {
    const key = this.#keys.find(({ id }) => id === tag.keyId);
    const request = key?.openCommon(bytes, tag) ?? "forged";
    if (key && typeof request !== "string") {
      const replies = serve(request).map((reply) => key.tagCommon(reply));
      this.#lastCommon = { request: new Uint8Array(bytes), reply: replies.slice(0, 1) };
      return replies;
    }
    this.#host.count(request === "forged" ? "authBadTags" : "authReplays");
    // Section 6.5 lets a retransmission keep its number.
    const last = this.#lastCommon;
    return last && sameBytes(bytes, last.request) && this.#channel.mayRepeat(now) ? last.reply : [];
  }

  /** For a response that the client did not ask for. */
  tag(bytes: Uint8Array): Uint8Array | undefined {
    return this.#keys.at(-1)?.tagCommon(bytes);
  }

  /** Section 3.3. */
  terminate(now: number): void {
    if (this.isProven) this.#end(RESULT.SESSION_TERMINATED, now);
    else this.#close();
  }

  /** The datagrams to send now. */
  poll(now: number): Uint8Array[] {
    if (!this.isEnded) this.#advance(now);
    return this.#channel.poll(now);
  }

  get #isIdle(): boolean {
    return this.#giveUpAt === Infinity;
  }

  #advance(now: number): void {
    if (now >= this.#giveUpAt || now >= this.#expiresAt) {
      if (!this.#isIdle && !this.#isInviting) this.#host.count("authTimeouts");
      return this.terminate(now);
    }
    const step = this.#eap?.take();
    if (step) this.#follow(step, now);
    else if (this.#isIdle && (now >= this.#reauthenticateAt || this.#keys[0].isWornOut)) {
      this.#begin(undefined, now);
    }
  }

  #begin(initiation: Incoming | undefined, now: number): void {
    const rules = this.#host.rules();
    const authenticator = rules.newAuthenticator(this.path.client.address);
    this.#eap?.close();
    this.#eap = new EapRun(authenticator, () => this.#host.wake(this));
    this.#isInviting = !initiation;
    this.#giveUpAt = now + EXCHANGE_MS;
    if (initiation) this.#channel.accept(initiation);
    const options: PcpOption[] = initiation?.options.filter(({ type }) => type === "NONCE") ?? [];
    if (!this.#suite) options.push(...OFFER);
    if (rules.realm) options.push({ type: "ID_INDICATOR", data: new TextEncoder().encode(rules.realm) });
    // The address may be forged, so it gets one message for each that it seems to send.
    const isSentOnce = !this.isProven;
    this.#channel.send({
      result: RESULT.AUTHENTICATION_REQUEST,
      options,
      eap: authenticator.start(),
      isSentOnce,
    }, now);
  }

  #receiveEap(message: Incoming, eap: EapRun<AuthenticatorStep>, now: number): void {
    this.isProven = true;
    this.#isInviting = false;
    if (!this.#suite) {
      // Section 3.1.2.
      const nonce = findOption(message.options, "NONCE");
      if (nonce && this.nonce === undefined) [this.nonce, this.#echo] = [nonce.value, [nonce]];
      this.#suite = chooseSuite(message.options);
      if (!this.#suite) {
        return this.#refuse(RESULT.AUTHENTICATION_FAILED, "it chose no algorithms on offer", now);
      }
    }
    const packet = this.#channel.acceptEap(message, now);
    if (packet) eap.feed(packet);
  }

  #follow(step: AuthenticatorStep, now: number): void {
    if (step.kind === "request") return this.#send(RESULT.AUTHENTICATION_REQUEST, [], step.packet, now);
    if (step.kind !== "success") {
      // Messages go in lockstep, so nothing could follow one that EAP discards.
      const packet = step.kind === "failure" ? step.packet : undefined;
      return this.#refuse(RESULT.AUTHENTICATION_FAILED, step.reason, now, packet);
    }
    if (step.user !== (this.user ?? step.user)) {
      return this.#refuse(RESULT.AUTHORIZATION_FAILED, "another user tried to continue the session", now);
    }
    const key = this.#channel.key = new TransportKey({
      suite: this.#suite as Suite,
      msk: step.msk,
      sessionId: this.id,
      nonce: this.nonce ?? 0,
      keyId: (this.#channel.key?.id ?? 0) + 1,
    });
    // The first key waits for the check of the algorithms.
    if (this.user !== undefined) this.#keys.unshift(key);
    this.#eap = undefined;
    this.#unconfirmed = step.user;
    const value = this.#host.rules().sessionLifetime;
    this.#expiresAt = now + value * 1000;
    this.#reauthenticateAt = now + value * 1000 * REAUTHENTICATE_AT;
    this.#send(RESULT.AUTHENTICATION_SUCCEEDED, [{ type: "SESSION_LIFETIME", value }], step.packet, now);
  }

  #confirm(message: Incoming, now: number): void {
    this.#channel.accept(message);
    const isFirst = this.user === undefined;
    if (isFirst && !repeatsOffer(message.options)) {
      this.#host.count("authDowngrades");
      this.#host.onRefusal(this.path, "the list of algorithms was altered on the way");
      return this.#end(RESULT.DOWNGRADE_ATTACK_DETECTED, now);
    }
    if (!isFirst) this.#channel.resetSequences();
    this.#host.count(isFirst ? "loginsAccepted" : "loginsRenewed");
    this.user = this.#unconfirmed;
    this.#unconfirmed = undefined;
    this.#keys = [this.#channel.key as TransportKey];
    this.#giveUpAt = Infinity;
  }

  #refuse(result: number, reason: string, now: number, eap?: Uint8Array): void {
    this.#host.count("authFailures");
    this.#host.onRefusal(this.path, reason);
    this.#end(result, now, eap);
  }

  #end(result: number, now: number, eap?: Uint8Array): void {
    this.#send(result, [], eap, now);
    this.#close();
  }

  #send(result: number, options: PcpOption[], eap: Uint8Array | undefined, now: number): void {
    this.#channel.send({ result, options: [...this.#echo.splice(0), ...options], eap }, now);
  }

  #close(): void {
    this.isEnded = true;
    this.#eap?.close();
  }
}
