// The server's sessions, and which of them gives way when there are too many.
import type { Address } from "../../ip/endpoint.ts";
import type { ServerSession } from "./server_session.ts";

export interface Caps {
  readonly total: number;
  /** For one client address. */
  readonly perSource: number;
}

export const HALF_OPEN_CAPS: Caps = { total: 512, perSource: 16 };
export const ESTABLISHED_CAPS: Caps = { total: 16384, perSource: 64 };

/** Sessions of one kind, oldest first. */
export class SessionTable {
  readonly #caps: Caps;
  readonly byId: Map<number, ServerSession> = new Map();
  readonly #bySource = new Map<Address, ServerSession[]>();

  constructor(caps: Caps) {
    this.#caps = caps;
  }

  from(source: Address): readonly ServerSession[] {
    return this.#bySource.get(source) ?? [];
  }

  /** Those of which one must go before this source can have another. Undefined if there is room. */
  rivalsOf(source: Address): IteratorObject<ServerSession, undefined> | undefined {
    if (this.from(source).length >= this.#caps.perSource) return this.from(source).values();
    return this.byId.size >= this.#caps.total ? this.byId.values() : undefined;
  }

  add(session: ServerSession): void {
    const { address } = session.path.client;
    this.byId.set(session.id, session);
    this.#bySource.set(address, [...this.from(address), session]);
  }

  /** Whether it was there. */
  remove(session: ServerSession): boolean {
    if (this.byId.get(session.id) !== session) return false;
    const { address } = session.path.client;
    const others = this.from(address).filter((other) => other !== session);
    if (others.length > 0) this.#bySource.set(address, others);
    else this.#bySource.delete(address);
    return this.byId.delete(session.id);
  }
}
