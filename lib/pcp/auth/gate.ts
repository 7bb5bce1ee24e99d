// Stands before a `PcpServer`, and lets through only what an authenticated user sent (RFC 7652).
import { sameEndpoint } from "../../ip/endpoint.ts";
import type { Path } from "../server/mapping.ts";
import type { Notice, PcpServer } from "../server/server.ts";
import { checkOptions } from "../wire/check_options.ts";
import { type AuthenticationRequest, encodeErrorResponse, parseRequest } from "../wire/message.ts";
import { findOption } from "../wire/options.ts";
import { RESULT } from "../wire/results.ts";
import { ENDINGS, type Incoming } from "./channel.ts";
import { type AuthRules, ServerSession, type SessionHost } from "./server_session.ts";
import { ESTABLISHED_CAPS, HALF_OPEN_CAPS, SessionTable } from "./session_table.ts";
import { commonTagOf } from "./transport_key.ts";

export interface GateParts {
  /** From 0 up to 1. Session IDs come from it, so it must be unpredictable. */
  random(): number;
  /** Asks for a call of `flush`. */
  wake(): void;
  onRefusal(path: Path, reason: string): void;
}

const isSamePath = (one: Path, other: Path): boolean =>
  one.server === other.server && sameEndpoint(one.client, other.client);

export class AuthGate {
  readonly #server: PcpServer;
  readonly #host: SessionHost;
  readonly #halfOpen = new SessionTable(HALF_OPEN_CAPS);
  readonly #established = new SessionTable(ESTABLISHED_CAPS);
  readonly #woken = new Set<ServerSession>();
  #rules: AuthRules;

  constructor(server: PcpServer, rules: AuthRules, { random, wake, onRefusal }: GateParts) {
    this.#server = server;
    this.#rules = rules;
    this.#host = {
      rules: () => this.#rules,
      epoch: (now) => server.epoch(now),
      count: (counter) => server.count(counter),
      onRefusal,
      random,
      wake: (session) => {
        this.#woken.add(session);
        wake();
      },
    };
  }

  /** Keys for the status. */
  details(): { authSessions: number; authHalfOpen: number } {
    return { authSessions: this.#established.byId.size, authHalfOpen: this.#halfOpen.byId.size };
  }

  /** Ends the sessions of users whose credentials have changed, and those begun under the old rules. */
  reconfigure(rules: AuthRules, now: number): void {
    const old = this.#rules;
    this.#rules = rules;
    for (const session of this.#sessions()) {
      const { user } = session;
      if (user === undefined || old.credentialOf(user) !== rules.credentialOf(user)) {
        this.#terminate(session, now);
      }
    }
  }

  /** Ends every session. Returns what tells their clients. */
  close(now: number): Notice[] {
    for (const session of this.#sessions()) this.#terminate(session, now);
    return this.flush(now);
  }

  /** The replies. */
  receive(bytes: Uint8Array, path: Path, now: number): Uint8Array[] {
    const parsed = parseRequest(bytes, path.client.address);
    // The server refuses these, and without a user NAT-PMP's mappings too.
    if (parsed.kind !== "request") return this.#server.receive(bytes, path, now);
    const { request } = parsed;
    if (request.opcode === "AUTHENTICATION") {
      // A session keeps it, and the caller may reuse its buffer.
      return this.#receivePa({ ...request, bytes: new Uint8Array(bytes) }, path, now);
    }
    const tag = commonTagOf(request.options);
    if (!tag) {
      this.#server.count("requestsUnauthenticated");
      // ANNOUNCE is so short that an invitation would multiply it.
      const invites = request.opcode !== "ANNOUNCE" && !this.#at(path).some(({ user }) => user === undefined);
      const invitation = invites ? this.#open(path, undefined, now) : [];
      return [this.#error(bytes, RESULT.AUTHENTICATION_REQUIRED, now), ...invitation];
    }
    const session = this.#find(tag.sessionId, path);
    if (!session) return this.#unknown(bytes, now);
    const owned = { ...path, user: session.user };
    return session.answer(bytes, tag, (plain) => this.#server.receive(plain, owned, now), now);
  }

  /** In place of the server's own. News of a user's mapping goes out only with a tag. */
  tick(now: number): Notice[] {
    const news = this.#server.tick(now).flatMap((notice) => {
      const { user, to: client, from: server } = notice;
      if (user === undefined || server === undefined) return [notice];
      const bytes = this.#at({ client, server }).findLast((each) => each.user === user)?.tag(notice.bytes);
      return bytes ? [{ ...notice, bytes }] : [];
    });
    return [...news, ...this.flush(now), ...this.#noticesOf(this.#sessions(), now)];
  }

  /** What has become ready to send since the last call. */
  flush(now: number): Notice[] {
    const woken = [...this.#woken];
    this.#woken.clear();
    return this.#noticesOf(woken, now);
  }

  #receivePa(message: AuthenticationRequest & Incoming, path: Path, now: number): Uint8Array[] {
    const { bytes, sessionId, sequence, result, options } = message;
    const nonce = findOption(options, "NONCE")?.value;
    const isInitiation = result === RESULT.INITIATION && sequence === 0 && nonce !== undefined;
    const fault = checkOptions(message) || (sessionId === 0 && !isInitiation && RESULT.MALFORMED_REQUEST);
    if (fault) {
      this.#server.count("requestsInvalid");
      return [this.#error(bytes, fault, now)];
    }
    const session = sessionId === 0
      ? this.#at(path).find((each) => each.nonce === nonce)
      : this.#find(sessionId, path);
    if (session) {
      session.receive(message, now);
      return this.#poll(session, now);
    }
    if (sessionId === 0) return this.#open(path, message, now);
    return ENDINGS.includes(result) ? [] : this.#unknown(bytes, now);
  }

  #open(path: Path, initiation: Incoming | undefined, now: number): Uint8Array[] {
    const rivals = this.#halfOpen.rivalsOf(path.client.address);
    if (rivals) {
      this.#server.count("authHalfOpenDropped");
      // Forged addresses never answer, so they cannot push out a client that has.
      const unproven = rivals.find(({ isProven }) => !isProven);
      if (!unproven) return [];
      unproven.terminate(now);
      this.#halfOpen.remove(unproven);
    }
    let id: number;
    do id = Math.floor(this.#host.random() * 2 ** 32); while (id === 0 || this.#byId(id));
    const session = new ServerSession(id, path, this.#host, initiation, now);
    this.#halfOpen.add(session);
    return this.#poll(session, now);
  }

  /** Also files the session where it now belongs. */
  #poll(session: ServerSession, now: number): Uint8Array[] {
    const datagrams = session.poll(now);
    if (session.isEnded) this.#remove(session);
    else if (session.user !== undefined && this.#halfOpen.remove(session)) {
      const oldest = this.#established.rivalsOf(session.path.client.address)?.next().value;
      if (oldest) {
        this.#server.count("authSessionsEvicted");
        this.#terminate(oldest, now);
      }
      this.#established.add(session);
    }
    return datagrams;
  }

  #noticesOf(sessions: readonly ServerSession[], now: number): Notice[] {
    return sessions.flatMap((session) =>
      this.#poll(session, now).map((bytes) => ({ bytes, to: session.path.client, from: session.path.server }))
    );
  }

  #terminate(session: ServerSession, now: number): void {
    session.terminate(now);
    this.#remove(session);
    this.#host.wake(session);
  }

  #remove(session: ServerSession): void {
    this.#halfOpen.remove(session);
    this.#established.remove(session);
  }

  #sessions(): ServerSession[] {
    return [...this.#halfOpen.byId.values(), ...this.#established.byId.values()];
  }

  #byId(id: number): ServerSession | undefined {
    return this.#established.byId.get(id) ?? this.#halfOpen.byId.get(id);
  }

  /** Section 4: a session belongs to one pair of endpoints. */
  #find(id: number, path: Path): ServerSession | undefined {
    const session = this.#byId(id);
    return session && isSamePath(session.path, path) ? session : undefined;
  }

  #at(path: Path): ServerSession[] {
    const { address } = path.client;
    return [...this.#established.from(address), ...this.#halfOpen.from(address)]
      .filter((session) => isSamePath(session.path, path));
  }

  #unknown(bytes: Uint8Array, now: number): Uint8Array[] {
    this.#server.count("authUnknownSessions");
    return [this.#error(bytes, RESULT.UNKNOWN_SESSION_ID, now)];
  }

  #error(request: Uint8Array, result: number, now: number): Uint8Array {
    return encodeErrorResponse(request, result, this.#server.epoch(now));
  }
}
