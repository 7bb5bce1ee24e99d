import type { Socket } from "node:dgram";
import { NatkitError } from "../../base/errors.ts";
import { type Endpoint, formatAddress, socketEndpoint } from "../../ip/endpoint.ts";
import { NO_MARKS } from "../../ip/udp.ts";
import { bindUdp } from "../../os/dgram.ts";
import { freeContext, type Identity, serverContext } from "../../os/dtls_context.ts";
import type { Count } from "./counters.ts";
import { boundedSender, type Respond, type SendDatagram } from "./datagrams.ts";
import { type DtlsConnection, type DtlsHandler, DtlsListener, isDtls } from "./dtls_listener.ts";
import type { AddressSocket } from "./each_address.ts";
import type { StreamSettings } from "./streams.ts";

const SWEEP_MS = 1000;

/** A STUN server's DTLS ports. Their sessions have the cap and the timeouts of its TCP connections. */
export class DtlsSockets {
  readonly #respond: Respond;
  readonly #count: Count;
  readonly #send: SendDatagram;
  readonly #open = new Map<DtlsListener, Socket>();
  /** When each session times out, the longest idle first. */
  readonly #deadlines = new Map<DtlsConnection, number>();
  readonly #timer: ReturnType<typeof setInterval>;
  #context: number;
  #limits: StreamSettings;

  constructor(respond: Respond, count: Count, identity: Identity, limits: StreamSettings) {
    this.#respond = respond;
    this.#count = count;
    this.#send = boundedSender(count);
    this.#context = serverContext(identity);
    this.#limits = limits;
    this.#timer = setInterval(() => this.#sweep(), SWEEP_MS);
  }

  configure(identity: Identity, limits: StreamSettings): void {
    const context = serverContext(identity);
    freeContext(this.#context);
    [this.#context, this.#limits] = [context, limits];
  }

  async listen(local: Endpoint, zone?: string): Promise<AddressSocket> {
    const socket = await bindUdp(local, zone);
    const listener = new DtlsListener({
      send: ({ address, port }, datagram) =>
        this.#send(socket, datagram.slice(), formatAddress(address) + (zone ? `%${zone}` : ""), port),
      accept: (connection) => this.#accept(connection, local),
    });
    socket.on("message", (bytes, { address, port }) => {
      if (!isDtls(bytes)) return this.#count("dropMalformed");
      try {
        listener.receive(this.#context, bytes, socketEndpoint(address, port), NO_MARKS, performance.now());
      } catch (error) {
        // OpenSSL had no memory for a session.
        if (!(error instanceof NatkitError)) throw error;
        this.#count("connectionsBroken");
      }
    });
    this.#open.set(listener, socket);
    return { isInUse: () => listener.hasSessions, close: () => this.#release(listener) };
  }

  close(): void {
    clearInterval(this.#timer);
    for (const listener of this.#open.keys()) this.#release(listener);
    freeContext(this.#context);
  }

  #release(listener: DtlsListener): void {
    listener.closeAll();
    this.#open.get(listener)?.close();
    this.#open.delete(listener);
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
    for (const listener of this.#open.keys()) listener.checkTimers();
    for (const [connection, deadline] of this.#deadlines) {
      if (deadline > performance.now()) continue;
      this.#count("connectionsTimedOut");
      connection.close();
    }
  }
}
