// When to ask DNS for the prefix, and whom to believe (RFC 7050 section 3). Times are in milliseconds.
import { comparePrefixes, type Ipv6Prefix } from "../../ip/prefix.ts";
import type { DnsAnswer } from "./dns_message.ts";

/** A question in flight. */
export interface Question {
  /** Undefined while there is no reply. */
  poll(): DnsAnswer | "failed" | undefined;
  close(): void;
}

export interface DnsServer {
  readonly name: string;
  ask(): Question;
}

interface Asked {
  readonly server: string;
  readonly question: Question;
  reply?: DnsAnswer | "failed";
}

/** How long a server may keep a later one's answer waiting, and how long all of them get. */
const [PRECEDENCE_MS, PATIENCE_MS] = [1000, 3000];
const [FIRST_RETRY_MS, LONGEST_RETRY_MS] = [1000, 64_000];
const REFRESH_AHEAD_MS = 10_000;
const LONGEST_TTL_MS = 3_600_000;

export class DnsDiscovery {
  #found: { readonly prefix: Ipv6Prefix; readonly server: string } | undefined;
  #servers = "";
  #asked: Asked[] = [];
  #askedAt = 0;
  #due = -Infinity;
  #retry = FIRST_RETRY_MS;

  /** Asks and listens as need be, and returns the prefix so far. `servers` has the most trusted first. */
  poll(servers: readonly DnsServer[], now: number): Ipv6Prefix | undefined {
    const names = servers.map(({ name }) => name).join();
    if (names !== this.#servers && this.#asked.length === 0) {
      this.#servers = names;
      this.#retry = FIRST_RETRY_MS;
      // Not at once, or whoever forges advertisements could make us flood a server.
      this.#due = Math.min(this.#due, this.#askedAt + FIRST_RETRY_MS);
    }
    if (this.#asked.length === 0 && now >= this.#due && servers.length > 0) {
      this.#askedAt = now;
      for (const { name, ask } of servers) this.#asked.push({ server: name, question: ask() });
    }
    if (this.#asked.length > 0) this.#listen(now);
    return this.#found?.prefix;
  }

  /** Forgets everything, so that the next `poll` starts afresh. */
  reset(): void {
    this.#hangUp();
    this.#found = undefined;
    this.#servers = "";
    this.#due = -Infinity;
  }

  #listen(now: number): void {
    const waited = now - this.#askedAt;
    for (const asked of this.#asked) asked.reply ??= asked.question.poll();
    for (const { server, reply } of this.#asked) {
      if (reply === undefined && waited < PRECEDENCE_MS) return;
      if (typeof reply === "object" && reply.prefixes.length > 0) return this.#accept(server, reply, now);
    }
    if (waited >= PATIENCE_MS || this.#asked.every(({ reply }) => reply !== undefined)) this.#giveUp(now);
  }

  #accept(server: string, { prefixes, seconds }: DnsAnswer, now: number): void {
    // Servers shuffle their records, and a change of prefix breaks every connection.
    const current = this.#found?.prefix;
    const prefix = prefixes.find((one) => current && comparePrefixes(one, current) === 0) ?? prefixes[0];
    this.#found = { prefix, server };
    const ttl = Math.min(seconds * 1000, LONGEST_TTL_MS);
    // Near the end of a TTL, a cache would only repeat itself.
    this.#due = now + Math.max(FIRST_RETRY_MS, ttl > 2 * REFRESH_AHEAD_MS ? ttl - REFRESH_AHEAD_MS : ttl);
    this.#retry = FIRST_RETRY_MS;
    this.#hangUp();
  }

  /** A prefix outlasts its server's silence, since the NAT64 is likely still there, but not its denial. */
  #giveUp(now: number): void {
    const source = this.#asked.find(({ server }) => server === this.#found?.server);
    const denials = this.#asked.flatMap(({ reply }) =>
      typeof reply === "object" ? [reply.seconds * 1000] : []
    );
    if (source ? typeof source.reply === "object" : denials.length > 0) this.#found = undefined;
    const negativeTtl = denials.length === this.#asked.length ? Math.min(...denials, LONGEST_TTL_MS) : 0;
    this.#due = now + Math.max(this.#retry, negativeTtl);
    this.#retry = Math.min(this.#retry * 2, LONGEST_RETRY_MS);
    this.#hangUp();
  }

  #hangUp(): void {
    for (const { question } of this.#asked.splice(0)) question.close();
  }
}
