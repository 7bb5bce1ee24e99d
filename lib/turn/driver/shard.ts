import { type Endpoint, formatEndpoint } from "../../ip/endpoint.ts";
import { endpointKey, type UdpSocket } from "../../ip/udp.ts";
import { freeContext, type Identity, serverContext } from "../../os/dtls_context.ts";
import { DtlsListener, isDtls } from "../../stun/server/dtls_listener.ts";
import type { ServerConfig } from "../server/config.ts";
import { Count } from "../server/counters.ts";
import type { Environment } from "../server/environment.ts";
import type { RelayPortsData } from "../server/relay_ports.ts";
import { TurnServer } from "../server/server.ts";
import { DtlsLink } from "./dtls_link.ts";
import { UdpLink, type UdpListener } from "./udp_link.ts";
import { WaitingRoom } from "./waiting_room.ts";

export const SWEEP_INTERVAL_MS = 1000;

/** What can change while a shard runs. It is plain data. */
export interface ShardSettings {
  readonly config: ServerConfig;
  /** How long a connection may stay without an allocation. */
  readonly idleTimeoutMs: number;
  readonly plainUdp: boolean;
  readonly dtls: Identity | undefined;
  /** The list only grows. */
  readonly listeners: readonly Endpoint[];
  readonly relays: RelayPortsData;
}

/** One thread's share of a server: the protocol logic, and the UDP and DTLS listeners that feed it. */
export class Shard {
  readonly server: TurnServer;
  readonly waitingRoom: WaitingRoom;
  readonly counts: Float64Array;
  readonly #env: Environment;
  readonly #listening = new Set<string>();
  readonly #sockets: UdpSocket[] = [];
  readonly #dtlsListeners: DtlsListener[] = [];
  #settings: ShardSettings;
  /** Made when the first DTLS datagram comes. */
  #dtlsContext: number | undefined;

  constructor(env: Environment, settings: ShardSettings) {
    this.#env = env;
    this.#settings = settings;
    this.counts = env.counts;
    this.server = new TurnServer(env, settings.config);
    this.waitingRoom = new WaitingRoom(env.counts, env.now);
  }

  get isIdle(): boolean {
    return this.server.isIdle && this.waitingRoom.isEmpty;
  }

  configure(settings: ShardSettings): void {
    if (this.#dtlsContext !== undefined) freeContext(this.#dtlsContext);
    this.#dtlsContext = undefined;
    this.#settings = settings;
    this.#env.ports.update(settings.relays);
    this.server.configure(settings.config);
    for (const local of settings.listeners) {
      if (this.#listening.has(formatEndpoint(local))) continue;
      this.listen(local).catch(() => this.counts[Count.addressesSkipped]++);
    }
  }

  /** Serves plain UDP and DTLS on one port, told apart by their first byte. */
  async listen(local: Endpoint): Promise<void> {
    const { udp, now, bug } = this.#env;
    this.#listening.add(formatEndpoint(local));
    const dtls = new DtlsListener({
      send: (to, datagram, marks) => listener.socket.send(to, undefined, datagram, marks),
      accept: (connection) => new DtlsLink(this, connection, local),
    });
    const datagram = (bytes: Uint8Array, from: Endpoint, marks: number): void => {
      const settings = this.#settings;
      if (!isDtls(bytes) && settings.plainUdp) {
        return this.server.receive(
          listener.links.get(endpointKey(from)) ?? new UdpLink(listener, from),
          bytes,
          marks,
        );
      }
      // An MS-TURN client's raw data may begin with any byte.
      const link = settings.config.msTurn ? listener.links.get(endpointKey(from)) : undefined;
      if (link?.allocation?.msTurn) return this.server.receive(link, bytes, marks);
      if (!isDtls(bytes) || settings.dtls === undefined) return void this.counts[Count.dropMalformed]++;
      try {
        dtls.receive(this.#dtlsContext ??= serverContext(settings.dtls), bytes, from, marks, now());
      } catch (error) {
        bug(error);
      }
    };
    const listener: UdpListener = {
      local,
      links: new Map(),
      socket: await udp.bind(local, { datagram }, "listener").catch((error) => {
        this.#listening.delete(formatEndpoint(local));
        throw error;
      }),
    };
    this.#sockets.push(listener.socket);
    this.#dtlsListeners.push(dtls);
  }

  sweep(): void {
    this.server.sweep();
    this.waitingRoom.sweep(this.#settings.idleTimeoutMs);
    for (const dtls of this.#dtlsListeners) dtls.checkTimers();
  }

  close(): void {
    this.server.closeAll();
    for (const dtls of this.#dtlsListeners) dtls.closeAll();
    for (const socket of this.#sockets.splice(0)) socket.close();
  }
}
