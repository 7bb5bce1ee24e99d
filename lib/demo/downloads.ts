// Traffic for the demo's NAT64: downloads that come and go, and a few packets that it must drop.
import { systemCode } from "../base/errors.ts";
import { parseIpv4, parseIpv6 } from "../ip/address.ts";
import type { Namespace } from "../os/namespace.ts";
import { Socket } from "../os/socket.ts";
import { POLLIN } from "../os/socket_constants.ts";
import { DEMO_ADDRESSES } from "./network.ts";

const HTTPS = 443;
const UDP = 17;
const GRE = 47;
const MOST_DOWNLOADS = 16;
const TICKS_BETWEEN_DOWNLOADS = 15;
const LONGEST_TICKS = 240;
const MOST_BYTES_A_TICK = 160_000;

/** An empty datagram from port 5060 to port 5060. */
const STRAY = Uint8Array.of(0x13, 0xc4, 0x13, 0xc4, 0, 8, 0, 0);

interface Download {
  readonly client: Socket;
  readonly server: Socket;
  readonly down: number;
  readonly up: number;
  ticksLeft: number;
}

export class Downloads {
  readonly #clients: readonly Namespace[];
  readonly #listener: Socket;
  readonly #strays: readonly (readonly [Socket, everyTicks: number])[];
  readonly #target = parseIpv6(DEMO_ADDRESSES.ipv4HostInIpv6);
  readonly #buffer = new Uint8Array(2 * MOST_BYTES_A_TICK);
  readonly #running = new Set<Download>();
  #connecting: Socket | undefined;

  constructor(clients: readonly Namespace[], server: Namespace) {
    this.#clients = clients;
    this.#listener = server.enter(() => Socket.listen(parseIpv4(DEMO_ADDRESSES.ipv4Host), HTTPS));
    this.#strays = [
      [server.enter(() => Socket.connect(parseIpv4(DEMO_ADDRESSES.pool), 0, UDP)), 4],
      [clients[0].enter(() => Socket.connect(this.#target, 0, GRE)), 25],
    ];
  }

  /** Never blocks. */
  tick(count: number): void {
    for (const [socket, everyTicks] of this.#strays) {
      if (count % everyTicks === 0) succeeds(() => socket.send(STRAY));
    }
    if (count % TICKS_BETWEEN_DOWNLOADS === 0 && this.#running.size < MOST_DOWNLOADS) {
      succeeds(() => this.#connect());
    }
    if (this.#connecting && Socket.wait([[this.#listener, POLLIN]], 0)) this.#accept(this.#connecting);
    for (const download of this.#running) {
      if (download.ticksLeft-- > 0 && succeeds(() => this.#exchange(download))) continue;
      download.client.close();
      download.server.close();
      this.#running.delete(download);
    }
  }

  #connect(): void {
    this.#connecting?.close();
    this.#connecting = undefined;
    const host = this.#clients[Math.floor(Math.random() * this.#clients.length)];
    this.#connecting = host.enter(() => Socket.connect(this.#target, HTTPS));
  }

  #accept(client: Socket): void {
    this.#connecting = undefined;
    this.#running.add({
      client,
      server: this.#listener.accept(),
      down: 1000 + Math.floor(Math.random() ** 2 * MOST_BYTES_A_TICK),
      up: 100 + Math.floor(Math.random() ** 4 * MOST_BYTES_A_TICK / 4),
      ticksLeft: TICKS_BETWEEN_DOWNLOADS + Math.floor(Math.random() * LONGEST_TICKS),
    });
  }

  #exchange({ client, server, down, up }: Download): void {
    for (const [socket, bytes] of [[client, up], [server, down]] as const) {
      socket.receive(this.#buffer);
      socket.send(this.#buffer.subarray(0, bytes));
    }
  }
}

/** Someone may stop the translator to see what the dashboard makes of it, and the demo goes on. */
function succeeds(action: () => void): boolean {
  try {
    action();
    return true;
  } catch (error) {
    if (systemCode(error) === undefined) throw error;
    return false;
  }
}
