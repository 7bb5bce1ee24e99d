import type { Endpoint } from "../../ip/endpoint.ts";
import { NO_MARKS, type UdpSocket } from "../../ip/udp.ts";
import { freeContext, type Identity, serverContext } from "../../os/dtls_context.ts";
import { portableUdp } from "../../os/udp_portable.ts";
import type { Count } from "./counters.ts";
import type { Respond } from "./datagrams.ts";
import { type DtlsConnection, type DtlsHandler, DtlsListener, isDtls } from "./dtls_listener.ts";
import type { StreamSettings } from "./streams.ts";

const SWEEP_MS = 1000;

/** A STUN server's DTLS ports. Their sessions have the cap and the timeouts of its TCP connections. */
export class DtlsSockets {
  readonly #respond: Respond;
  readonly #count: Count;
  readonly #open: { readonly socket: UdpSocket; readonly listener: DtlsListener }[] = [];
  /** When each session times out, the longest idle first. */
  readonly #deadlines = new Map<DtlsConnection, number>();
  readonly #timer: ReturnType<typeof setInterval>;
  #context: number;
  #limits: StreamSettings;

  constructor(respond: Respond, count: Count, identity: Identity, limits: StreamSettings) {
    this.#respond = respond;
    this.#count = count;
    this.#context = serverContext(identity);
    this.#limits = limits;
    this.#timer = setInterval(() => this.#sweep(), SWEEP_MS);
  }

  configure(identity: Identity, limits: StreamSettings): void {
    const context = serverContext(identity);
    freeContext(this.#context);
    [this.#context, this.#limits] = [context, limits];
  }

  async listen(local: Endpoint): Promise<void> {
    const listener = new DtlsListener({
      send: (to, datagram) => socket.send(to, undefined, datagram, NO_MARKS),
      accept: (connection) => this.#accept(connection, local),
    });
    const datagram = (bytes: Uint8Array, from: Endpoint): void =>
      isDtls(bytes)
        ? listener.receive(this.#context, bytes, from, NO_MARKS, performance.now())
        : this.#count("dropMalformed");
    const socket: UdpSocket = await portableUdp(() => this.#count("sendFailures")).bind(
      local,
      { datagram },
      "listener",
    );
    this.#open.push({ socket, listener });
  }

  close(): void {
    clearInterval(this.#timer);
    for (const { socket, listener } of this.#open.splice(0)) {
      listener.closeAll();
      socket.close();
    }
    freeContext(this.#context);
  }

  #accept(connection: DtlsConnection, local: Endpoint): DtlsHandler {
    const deadlines = this.#deadlines;
    this.#count("connections");
    for (const oldest of deadlines.keys()) {
      if (deadlines.size < this.#limits.maxConnections) break;
      this.#count("connectionsEvicted");
      oldest.close();
    }
    deadlines.set(connection, performance.now() + this.#limits.firstMessageMs);
    return {
      data: (bytes) => {
        deadlines.delete(connection);
        deadlines.set(connection, performance.now() + this.#limits.idleMs);
        const reply = this.#respond(bytes, { protocol: "dtls", client: connection.client, local });
        if (reply && !connection.write(reply.bytes, NO_MARKS)) this.#count("sendFailures");
      },
      closed: (handshakeFailed) => {
        deadlines.delete(connection);
        if (handshakeFailed) this.#count("connectionsBroken");
      },
    };
  }

  #sweep(): void {
    for (const { listener } of this.#open) listener.checkTimers();
    for (const [connection, deadline] of this.#deadlines) {
      if (deadline > performance.now()) continue;
      this.#count("connectionsTimedOut");
      connection.close();
    }
  }
}
