// The sockets and the timer around a ClientMachine.
import type { Socket } from "node:dgram";
import { secureRandom } from "../../base/random.ts";
import { type Address, sameEndpoint, socketEndpoint } from "../../ip/endpoint.ts";
import type { Login } from "../auth/client_session.ts";
import { AuthGuard } from "../auth/guard.ts";
import { ClientMachine, type ServerInfo } from "./machine.ts";
import {
  deletionOf,
  type Dialect,
  keyOf,
  type MappingEvent,
  type MappingSpec,
  type Refused,
} from "./mapping.ts";
import {
  chooseSource,
  openAnnouncementSocket,
  openRequestSocket,
  sendTo,
  type ServerAddress,
} from "./sockets.ts";

export interface Credentials {
  readonly user: string;
  readonly password: string;
  /** The only authorities that may vouch for the server, in PEM. */
  readonly ca: string;
  /** A name that the server's certificate must have. */
  readonly serverName?: string;
}

export interface ClientOptions {
  readonly server: ServerAddress;
  /** This host's address. By default, the one that the routing table chooses. */
  readonly source?: Address;
  /** Speak only this. By default it is PCP, and NAT-PMP if the server has nothing else. */
  readonly dialect?: Dialect;
  /** With them, it speaks nothing but authenticated PCP (RFC 7652). */
  readonly credentials?: Credentials;
  /** Whether to listen for the announcements of a server that has restarted. */
  readonly hearAnnouncements?: boolean;
  /** Called when the server has lost its mappings. The client asks for them again by itself. */
  readonly onStateLoss?: () => void;
}

/** Also the outcome of a request that a newer one for the same mapping, or `close`, cut short. */
export interface NoAnswer {
  readonly kind: "no-answer";
}

export type MapOutcome = Extract<MappingEvent, { kind: "granted" }> | Refused | NoAnswer;
export type UnmapOutcome = { readonly kind: "deleted" } | Refused | NoAnswer;

/** A longer one would fire at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** Holds any number of mappings at one server, on one socket. The caller bounds their number. */
export class PcpClient {
  readonly server: ServerAddress;
  readonly source: Address;
  readonly #sockets: readonly Socket[];
  readonly #machine: ClientMachine;
  readonly #guard: AuthGuard | undefined;
  /** Ends each wait for a first answer. */
  readonly #waits = new Map<string, () => void>();
  #inquiry: Promise<ServerInfo | undefined> | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #timerAt = Infinity;
  #isClosed = false;

  static async open(options: ClientOptions): Promise<PcpClient> {
    const login = options.credentials && (await import("../auth/login.ts")).loginOf(options.credentials);
    const source = options.source ?? await chooseSource(options.server);
    const socket = await openRequestSocket(source);
    const listener = options.hearAnnouncements ? await openAnnouncementSocket(source) : undefined;
    return new PcpClient(options, source, listener ? [socket, listener] : [socket], login);
  }

  private constructor(
    { server, dialect, onStateLoss }: ClientOptions,
    source: Address,
    sockets: Socket[],
    login?: Login,
  ) {
    this.server = server;
    this.source = source;
    this.#sockets = sockets;
    this.#machine = new ClientMachine({
      clientAddress: source,
      dialect: login ? "pcp" : dialect,
      onStateLoss,
    });
    const parts = { clientAddress: source, random: secureRandom, wake: () => this.#schedule() };
    this.#guard = login && new AuthGuard(this.#machine, { ...parts, login });
    sockets.forEach((socket, index) =>
      socket.on("message", (bytes, { address, port }) => {
        if (this.#isClosed || !sameEndpoint(socketEndpoint(address, port), server)) return;
        this.#front.receive(bytes, performance.now(), index > 0);
        this.#schedule();
      })
    );
  }

  /** Asks for the mapping and renews it, through any refusal or silence, until `unmap` or `forget`. */
  hold(spec: MappingSpec, onEvent: (event: MappingEvent) => void): void {
    this.#waits.get(keyOf(spec))?.();
    this.#machine.hold(spec, onEvent, performance.now());
    this.#schedule();
  }

  /**
   * Waits for the first answer. A granted mapping is then held, and `onEvent` hears what follows. Any other is
   * forgotten, and with it an earlier request for the same mapping.
   */
  map(spec: MappingSpec, timeoutMs: number, onEvent?: (event: MappingEvent) => void): Promise<MapOutcome> {
    return this.#ask(spec, timeoutMs, onEvent) as Promise<MapOutcome>;
  }

  /** Deletes a mapping, held or not. PEER mappings cannot be deleted (RFC 6887 section 12.1): `forget` them. */
  unmap(spec: MappingSpec, timeoutMs: number): Promise<UnmapOutcome> {
    return this.#ask(deletionOf(spec), timeoutMs) as Promise<UnmapOutcome>;
  }

  /** Stops renewing, and leaves the mapping to expire. */
  forget(spec: MappingSpec): void {
    this.#waits.get(keyOf(spec))?.();
    this.#machine.forget(spec);
  }

  #ask(
    spec: MappingSpec,
    timeoutMs: number,
    onEvent?: (event: MappingEvent) => void,
  ): Promise<MappingEvent | NoAnswer> {
    return new Promise((resolve) => {
      let listener: typeof onEvent = (event) => settle(event);
      this.hold(spec, (event) => listener?.(event));
      const settle = this.#wait<MappingEvent>(keyOf(spec), timeoutMs, (outcome) => {
        listener = onEvent;
        if (outcome?.kind !== "granted") this.#machine.forget(spec);
        resolve(outcome ?? { kind: "no-answer" });
      });
    });
  }

  /** Sends ANNOUNCE, or NAT-PMP's request for the address. Undefined if there is no answer. */
  announce(timeoutMs: number): Promise<ServerInfo | undefined> {
    return this.#inquiry ??= new Promise((resolve) => {
      const settle = this.#wait<ServerInfo>("announce", timeoutMs, (info) => {
        this.#machine.inquire(undefined, performance.now());
        this.#inquiry = undefined;
        resolve(info);
      });
      this.#machine.inquire(settle, performance.now());
      this.#schedule();
    });
  }

  #wait<T>(key: string, timeoutMs: number, done: (answer?: T) => void): (answer?: T) => void {
    const settle = (answer?: T): void => {
      clearTimeout(timer);
      this.#waits.delete(key);
      done(answer);
    };
    const timer = setTimeout(() => settle(), this.#isClosed ? 0 : timeoutMs);
    this.#waits.set(key, settle);
    return settle;
  }

  get #front(): AuthGuard | ClientMachine {
    return this.#guard ?? this.#machine;
  }

  #schedule(): void {
    const { deadline } = this.#front;
    if (this.#isClosed || deadline >= this.#timerAt) return;
    clearTimeout(this.#timer);
    this.#timerAt = deadline;
    this.#timer = setTimeout(() => {
      this.#timerAt = Infinity;
      for (const bytes of this.#front.poll(performance.now())) sendTo(this.server, this.#sockets[0], bytes);
      this.#schedule();
    }, Math.min(LONGEST_TIMER_MS, Math.max(0, Math.ceil(deadline - performance.now()))));
  }

  /** Stops everything, and resolves once the server is sent the end of the session. Mappings stay until they expire. */
  async close(): Promise<void> {
    if (this.#isClosed) return;
    this.#isClosed = true;
    clearTimeout(this.#timer);
    for (const end of [...this.#waits.values()]) end();
    const farewell = this.#guard?.close(performance.now()).at(-1);
    if (farewell) await new Promise<void>((done) => sendTo(this.server, this.#sockets[0], farewell, done));
    for (const socket of this.#sockets) socket.close();
  }
}
