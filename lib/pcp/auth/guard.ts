// Stands between a `ClientMachine` and its server, so that nothing passes either way without a tag (RFC 7652).
import type { ClientMachine } from "../client/machine.ts";
import { parseResponse } from "../wire/message.ts";
import { isNatPmp } from "../wire/nat_pmp.ts";
import { RESULT } from "../wire/results.ts";
import type { Incoming } from "./channel.ts";
import { ClientSession, type SessionParts } from "./client_session.ts";
import { commonTagOf } from "./transport_key.ts";

/** Between the starts of two sessions, as anybody on the path can end one. */
const LEAST_SESSION_GAP_MS = 1000;

/** Call it in place of the machine, which must speak only PCP. */
export class AuthGuard {
  readonly #machine: ClientMachine;
  readonly #parts: SessionParts;
  #session: ClientSession | undefined;
  /** Whether a request may be waiting for a session. */
  #isWanted = false;
  #nextStartAt = -Infinity;

  constructor(machine: ClientMachine, parts: SessionParts) {
    this.#machine = machine;
    this.#parts = parts;
  }

  get deadline(): number {
    const session = this.#session;
    if (session?.ending || (session?.key && this.#isWanted)) return -Infinity;
    return Math.min(
      this.#machine.deadline,
      session?.deadline ?? (this.#isWanted ? this.#nextStartAt : Infinity),
    );
  }

  /** The datagrams to send to the server now. */
  poll(now: number): Uint8Array[] {
    const datagrams = this.#pollSession(now);
    const key = this.#session?.key;
    if (key && this.#isWanted) {
      this.#isWanted = false;
      this.#machine.repeatWaiting(now);
    }
    const requests = this.#machine.poll(now);
    if (key) return [...datagrams, ...requests.map((request) => key.tagCommon(request))];
    this.#isWanted ||= requests.length > 0;
    if (this.#isWanted && this.#start(undefined, now)) datagrams.push(...this.#pollSession(now));
    return datagrams;
  }

  receive(bytes: Uint8Array, now: number, isAnnouncement = false): void {
    const parsed = parseResponse(bytes);
    const session = this.#session?.ending ? undefined : this.#session;
    if (isNatPmp(bytes) || parsed.kind === "other-version") {
      // All that the machine can learn from these is that the server has no PCP.
      if (!session?.key) this.#machine.receive(bytes, now, isAnnouncement);
      return;
    }
    if (parsed.kind !== "response") return;
    const { response } = parsed;
    if (response.opcode === "AUTHENTICATION") {
      const message = { ...response, bytes };
      if (session) session.receive(message, now);
      else if (ClientSession.isInvitation(message)) this.#start(message, now);
      return;
    }
    const tag = commonTagOf(response.options);
    const authentic = tag && session?.open(bytes, response.result, tag);
    if (authentic) this.#machine.receive(authentic, now, isAnnouncement);
    else if (!tag && response.opcode === "ANNOUNCE" && response.result === RESULT.SUCCESS) {
      this.#machine.verifyEpoch(now);
    }
  }

  /** Ends the session. Returns what tells the server. */
  close(now: number): Uint8Array[] {
    const session = this.#session;
    this.#session = undefined;
    if (!session?.ending) session?.terminate(now);
    return session?.poll(now) ?? [];
  }

  #start(invitation: Incoming | undefined, now: number): boolean {
    if (this.#session || now < this.#nextStartAt) return false;
    this.#nextStartAt = now + LEAST_SESSION_GAP_MS;
    this.#session = new ClientSession(this.#parts, invitation, now);
    return true;
  }

  #pollSession(now: number): Uint8Array[] {
    const datagrams = this.#session?.poll(now) ?? [];
    const ending = this.#session?.ending;
    if (!ending) return datagrams;
    this.#session = undefined;
    // Section 3.2. After any other ending, the next request starts a session.
    this.#isWanted = ending.result === RESULT.UNKNOWN_SESSION_ID;
    if (!this.#isWanted && ending.result !== RESULT.SESSION_TERMINATED) {
      this.#machine.refuseWaiting(ending.result, now, ending.reason);
    }
    return datagrams;
  }
}
