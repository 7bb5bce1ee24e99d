// The client's side of one PA session (RFC 7652 section 3). Call `poll` at `deadline`.
import { tryUsernameCaseMapped } from "../../base/precis.ts";
import { quote } from "../../base/text.ts";
import type { EapPeer, PeerStep } from "../../eap/conversation.ts";
import type { Address } from "../../ip/endpoint.ts";
import type { CommonTag } from "../wire/auth_options.ts";
import { encodeRequest } from "../wire/message.ts";
import { findOption, type PcpOption } from "../wire/options.ts";
import { RESULT } from "../wire/results.ts";
import { algorithmsIn, chooseSuite, optionsOfSuite, type Suite } from "./algorithms.ts";
import { Channel, ENDINGS, EXCHANGE_MS, type Incoming } from "./channel.ts";
import { EapRun } from "./eap_run.ts";
import { TransportKey } from "./transport_key.ts";

/** Of a session's lifetime. */
const REAUTHENTICATE_AT = 3 / 4;
/** So that a server cannot make the client authenticate without pause. */
const LEAST_REAUTHENTICATION_GAP_MS = 1000;
/** More algorithms than this would not fit in the message that repeats them. */
const MOST_ALGORITHMS = 64;

export interface Login {
  /** The authority that issued the credentials, if they say. */
  readonly realm?: string;
  newPeer(): EapPeer;
}

export interface SessionParts {
  readonly login: Login;
  readonly clientAddress: Address;
  /** From 0 up to 1. Nonces come from it, so it must be unpredictable. */
  random(): number;
  /** `deadline` has changed. */
  wake(): void;
}

/** SESSION_TERMINATED also stands for a session that timed out. `reason` says what `result` does not. */
export interface Ending {
  readonly result: number;
  readonly reason?: string;
}

/** Section 5.1 says the first for an EAP request, and section 3.4 the second. */
const carriesRequest = ({ result, options }: Incoming): boolean =>
  (result === RESULT.AUTHENTICATION_REQUEST || result === RESULT.AUTHENTICATION_REQUIRED) &&
  findOption(options, "EAP_PAYLOAD") !== undefined;

export class ClientSession {
  ending: Ending | undefined;
  readonly #parts: SessionParts;
  readonly #channel: Channel;
  readonly #nonce: number;
  #suite: Suite | undefined;
  /** As the server sent it. */
  #offer: readonly PcpOption[] = [];
  /** The current one, and the one before for responses that were under way. */
  #keys: TransportKey[] = [];
  #eap: EapRun<PeerStep> | undefined;
  #msk: Uint8Array | undefined;
  /** The server's AUTHENTICATION_SUCCEEDED, until EAP gives the key that checks it. */
  #success: Incoming | undefined;
  /** For the next reply. */
  #replyOptions: PcpOption[] = [];
  /** Whether the server's next request must repeat the nonce. */
  #awaitsNonce = false;
  #giveUpAt = Infinity;
  #reauthenticateAt = Infinity;
  #expiresAt = Infinity;

  /** Answers the server's invitation (section 3.1.2), or without one starts the session itself. */
  constructor(parts: SessionParts, invitation: Incoming | undefined, now: number) {
    this.#parts = parts;
    this.#nonce = Math.floor(parts.random() * 2 ** 32);
    this.#channel = new Channel(0, {
      usualResult: RESULT.AUTHENTICATION_REPLY,
      encode: (message) => encodeRequest({ ...message, lifetime: 0, clientAddress: parts.clientAddress }),
      random: parts.random,
    });
    if (!invitation) this.#initiate(now);
    else {
      this.#replyOptions.push({ type: "NONCE", value: this.#nonce });
      this.#receiveRequest(invitation, now);
      this.#awaitsNonce = true;
    }
  }

  static isInvitation(message: Incoming): boolean {
    return carriesRequest(message) && message.sequence === 0 && message.sessionId !== 0 &&
      !findOption(message.options, "NONCE");
  }

  /** For common requests. Undefined until the session is established. */
  get key(): TransportKey | undefined {
    return this.#keys.at(0);
  }

  get deadline(): number {
    if (this.#eap?.hasStep) return -Infinity;
    return Math.min(this.#channel.deadline, this.#giveUpAt, this.#reauthenticateAt, this.#expiresAt);
  }

  receive(message: Incoming, now: number): void {
    const { result, sessionId, options } = message;
    const repeatsNonce = findOption(options, "NONCE")?.value === this.#nonce;
    if (this.#channel.sessionId === 0) {
      // Section 5.3.
      if (!repeatsNonce) return;
      if (result === RESULT.UNSUPP_OPCODE) {
        return this.#close({ result, reason: "it does not offer authentication" });
      }
      if (sessionId === 0) return this.#close({ result: result || RESULT.AUTHENTICATION_FAILED });
    } else if (sessionId !== this.#channel.sessionId) return;
    // A server that has lost the session, or no longer authenticates, has no key to say so with.
    if (result === RESULT.UNKNOWN_SESSION_ID || result === RESULT.UNSUPP_OPCODE) return this.#lose();
    const isSuccess = result === RESULT.AUTHENTICATION_SUCCEEDED;
    if (this.#channel.screen(message, now, !isSuccess) !== "new") return;
    if (result === RESULT.SESSION_TERMINATED) return this.terminate(now);
    if (ENDINGS.includes(result)) return this.#close({ result });
    if (this.#eap?.isBusy || (this.#awaitsNonce && !repeatsNonce)) return;
    if (isSuccess) this.#receiveSuccess(message, now);
    else if (carriesRequest(message)) this.#receiveRequest(message, now);
  }

  /** A common response without its tag, if it is authentic and new. */
  open(bytes: Uint8Array, result: number, tag: CommonTag): Uint8Array | undefined {
    if (tag.sessionId !== this.#channel.sessionId) return undefined;
    const opened = this.#keys.find(({ id }) => id === tag.keyId)?.openCommon(bytes, tag) ?? "forged";
    // Such an error is a copy of our request, with our own tag (section 3.2).
    if (opened === "forged" && (result === RESULT.UNKNOWN_SESSION_ID || result === RESULT.UNSUPP_OPTION)) {
      this.#lose();
    }
    return typeof opened === "string" ? undefined : opened;
  }

  /** Section 3.3. */
  terminate(now: number): void {
    const result = RESULT.SESSION_TERMINATED;
    if (this.#channel.sessionId !== 0) this.#channel.send({ result }, now);
    this.#close({ result });
  }

  /** The datagrams to send now. */
  poll(now: number): Uint8Array[] {
    if (!this.ending) this.#advance(now);
    return this.#channel.poll(now);
  }

  #advance(now: number): void {
    if (now >= this.#giveUpAt || now >= this.#expiresAt) return this.terminate(now);
    const step = this.#eap?.take();
    if (step) this.#follow(step, now);
    else if (now >= this.#reauthenticateAt || (this.#giveUpAt === Infinity && this.key?.isWornOut)) {
      this.#initiate(now);
    }
  }

  #beginExchange(now: number): void {
    this.#giveUpAt = Math.min(this.#giveUpAt, now + EXCHANGE_MS);
    this.#reauthenticateAt = Infinity;
  }

  /** Within a session, this asks for re-authentication, to which section 7 gives no code of its own. */
  #initiate(now: number): void {
    this.#beginExchange(now);
    this.#awaitsNonce = true;
    this.#channel.send({ result: RESULT.INITIATION, options: [{ type: "NONCE", value: this.#nonce }] }, now);
  }

  #receiveRequest(message: Incoming, now: number): void {
    this.#beginExchange(now);
    this.#awaitsNonce = false;
    this.#channel.sessionId = message.sessionId;
    const packet = this.#channel.acceptEap(message, now);
    const objection = this.#suite ? undefined : this.#negotiate(message.options);
    if (objection) return this.#refuse(objection, now);
    this.#eap ??= new EapRun(this.#parts.login.newPeer(), this.#parts.wake);
    if (packet) this.#eap.feed(packet);
  }

  /** Returns why the session cannot go on, if it cannot. */
  #negotiate(options: readonly PcpOption[]): string | undefined {
    const { realm } = this.#parts.login;
    const indicator = findOption(options, "ID_INDICATOR");
    const wanted = indicator && tryUsernameCaseMapped(new TextDecoder().decode(indicator.data));
    // Section 5.11.
    if (indicator && wanted === undefined) return "the server's ID indicator is not a valid name";
    if (wanted && realm && wanted !== tryUsernameCaseMapped(realm)) {
      return `the server wants a user of ${quote(wanted)}, not of ${quote(realm)}`;
    }
    this.#offer = algorithmsIn(options);
    this.#suite = chooseSuite(options);
    if (!this.#suite || this.#offer.length > MOST_ALGORITHMS) return "the server offers no usable algorithms";
    this.#replyOptions.push(...optionsOfSuite(this.#suite));
  }

  #receiveSuccess(message: Incoming, now: number): void {
    if (this.#msk) return this.#confirm(message, this.#msk, now);
    // Outside an exchange it is forged, and if kept would take the place of the next one's first step.
    if (!this.#eap) return;
    this.#success = message;
    this.#eap.feed(findOption(message.options, "EAP_PAYLOAD")?.data ?? new Uint8Array());
  }

  #follow(step: PeerStep, now: number): void {
    const success = this.#success;
    this.#success = undefined;
    if (step.kind === "failure") return this.#refuse(step.reason, now, step.packet);
    if (success) {
      if (step.kind === "success") this.#confirm(success, this.#msk = step.msk, now);
    } else if (step.kind === "response") {
      const options = this.#replyOptions.splice(0);
      this.#channel.send({ result: RESULT.AUTHENTICATION_REPLY, options, eap: step.packet }, now);
    } else {
      this.#refuse("the server sent an EAP packet that is out of place", now);
    }
  }

  /** A success with a wrong tag changes nothing, so the real one can still come. */
  #confirm(message: Incoming, msk: Uint8Array, now: number): void {
    const { bytes, options, sessionId } = message;
    const keyId = findOption(options, "PA_AUTHENTICATION_TAG")?.keyId;
    const lifetime = findOption(options, "SESSION_LIFETIME")?.value;
    if (!this.#suite || keyId === undefined || lifetime === undefined) return;
    const key = new TransportKey({ suite: this.#suite, msk, sessionId, nonce: this.#nonce, keyId });
    if (!key.verifiesPa(bytes, options)) return;
    this.#channel.accept(message);
    this.#channel.key = key;
    this.#channel.send(
      { result: RESULT.AUTHENTICATION_SUCCEEDED, options: this.#offer, isSentOnce: true },
      now,
    );
    if (this.key) this.#channel.resetSequences();
    this.#keys = [key, ...this.#keys.slice(0, 1)];
    this.#eap = this.#msk = undefined;
    this.#giveUpAt = Infinity;
    this.#expiresAt = now + lifetime * 1000;
    this.#reauthenticateAt = now +
      Math.max(LEAST_REAUTHENTICATION_GAP_MS, lifetime * 1000 * REAUTHENTICATE_AT);
  }

  #refuse(reason: string, now: number, eap?: Uint8Array): void {
    const result = RESULT.AUTHENTICATION_FAILED;
    this.#channel.send({ result, eap }, now);
    this.#close({ result, reason });
  }

  #lose(): void {
    this.#close({ result: RESULT.UNKNOWN_SESSION_ID });
  }

  #close(ending: Ending): void {
    this.ending = ending;
    this.#keys = [];
    this.#eap?.close();
  }
}
