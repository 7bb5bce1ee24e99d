// The sockets and the timer around a ClientMachine.
import type { Socket } from "node:dgram";
import { type Address, sameEndpoint, socketEndpoint } from "../../ip/endpoint.ts";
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

export interface ClientOptions {
  readonly server: ServerAddress;
  /** This host's address. By default, the one that the routing table chooses. */
  readonly source?: Address;
  /** Speak only this. By default it is PCP, and NAT-PMP if the server has nothing else. */
  readonly dialect?: Dialect;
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

/** Holds any number of mappings at one server, on one socket. The caller bounds their number. */
export class PcpClient {
  readonly server: ServerAddress;
  readonly source: Address;
  readonly #sockets: readonly Socket[];
  readonly #machine: ClientMachine;
  /** Ends each wait for a first answer. */
  readonly #waits = new Map<string, () => void>();
  #inquiry: Promise<ServerInfo | undefined> | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #timerAt = Infinity;
  #isClosed = false;

  static async open(options: ClientOptions): Promise<PcpClient> {
    const source = options.source ?? await chooseSource(options.server);
    const socket = await openRequestSocket(source);
    const listener = options.hearAnnouncements ? await openAnnouncementSocket(source) : undefined;
    return new PcpClient(options, source, listener ? [socket, listener] : [socket]);
  }

  private constructor({ server, dialect, onStateLoss }: ClientOptions, source: Address, sockets: Socket[]) {
    this.server = server;
    this.source = source;
    this.#sockets = sockets;
    this.#machine = new ClientMachine({ clientAddress: source, dialect, onStateLoss });
    sockets.forEach((socket, index) =>
      socket.on("message", (bytes, { address, port }) => {
        if (!sameEndpoint(socketEndpoint(address, port), server)) return;
        this.#machine.receive(bytes, performance.now(), index > 0);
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

  #schedule(): void {
    const { deadline } = this.#machine;
    if (this.#isClosed || deadline >= this.#timerAt) return;
    clearTimeout(this.#timer);
    this.#timerAt = deadline;
    this.#timer = setTimeout(() => {
      this.#timerAt = Infinity;
      for (const bytes of this.#machine.poll(performance.now())) sendTo(this.server, this.#sockets[0], bytes);
      this.#schedule();
    }, Math.max(0, Math.ceil(deadline - performance.now())));
  }

  /** Stops everything. Mappings stay at the server until they expire. */
  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    clearTimeout(this.#timer);
    for (const end of [...this.#waits.values()]) end();
    for (const socket of this.#sockets) socket.close();
  }
}
