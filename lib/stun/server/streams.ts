// TCP and TLS. Every port takes both.
import { once } from "node:events";
import { createServer, type Server, type Socket } from "node:net";
import type { SecureContext } from "node:tls";
import { type Endpoint, familyOf, formatAddress, socketEndpoint } from "../../ip/endpoint.ts";
import { Framer, stunFrameLength } from "../wire/framing.ts";
import type { Count, StunCounter } from "./counters.ts";
import type { Respond } from "./datagrams.ts";
import { openStream } from "./open_stream.ts";
import type { Path } from "./responder.ts";

const LONGEST_REQUEST = 4096;
const MOST_UNSENT_BYTES = 1 << 16;

export interface StreamSettings {
  readonly maxConnections: number;
  readonly tls: SecureContext | undefined;
  readonly firstMessageMs: number;
  readonly idleMs: number;
}

export const DEFAULT_STREAM_SETTINGS: StreamSettings = {
  maxConnections: 1000,
  tls: undefined,
  firstMessageMs: 10_000,
  idleMs: 600_000,
};

type HangUp = (reason?: StunCounter) => void;

export class StreamListeners {
  settings: StreamSettings;
  readonly #respond: Respond;
  readonly #count: Count;
  readonly #servers: Server[] = [];
  /** In the order they were last used. */
  readonly #connections = new Set<HangUp>();

  constructor(respond: Respond, count: Count, settings: StreamSettings) {
    this.#respond = respond;
    this.#count = count;
    this.settings = settings;
  }

  get connectionCount(): number {
    return this.#connections.size;
  }

  async listen({ address, port }: Endpoint): Promise<void> {
    const server = createServer({ noDelay: true }, (socket) => this.#accept(socket));
    await once(
      server.listen({ host: formatAddress(address), port, ipv6Only: familyOf(address) === 6 }),
      "listening",
    );
    // Such as running out of descriptors, which passes.
    this.#servers.push(server.on("error", () => this.#count("connectionsBroken")));
  }

  close(): void {
    for (const server of this.#servers.splice(0)) server.close();
    for (const hangUp of this.#connections) hangUp();
  }

  #accept(socket: Socket): void {
    let stream = socket;
    let timer: ReturnType<typeof setTimeout> | undefined;
    const hangUp: HangUp = (reason) => {
      if (this.#connections.delete(hangUp) && reason) this.#count(reason);
      clearTimeout(timer);
      stream.destroy();
      socket.destroy();
    };
    const keepFor = (timeoutMs: number): void => {
      clearTimeout(timer);
      timer = setTimeout(() => hangUp("connectionsTimedOut"), timeoutMs);
      this.#connections.delete(hangUp);
      this.#connections.add(hangUp);
    };
    socket.on("error", () => hangUp()).on("close", () => hangUp());
    const { remoteAddress, remotePort = 0, localAddress, localPort = 0 } = socket;
    // A connection that has already been reset has no addresses.
    if (!remoteAddress || !localAddress) return hangUp();
    const ends = {
      client: socketEndpoint(remoteAddress, remotePort),
      local: socketEndpoint(localAddress, localPort),
    };
    this.#count("connections");
    keepFor(this.settings.firstMessageMs);
    // Refusing the newcomer instead would let idle connections lock everybody out.
    for (const oldest of this.#connections) {
      if (this.#connections.size <= this.settings.maxConnections) break;
      oldest("connectionsEvicted");
    }

    socket.once("data", (first: Uint8Array) => {
      const opened = openStream(socket, first, this.settings.tls);
      if (opened === undefined) return hangUp("connectionsBroken");
      const isTls = opened !== socket;
      if (isTls) stream = opened.on("error", () => hangUp("connectionsBroken"));
      const read = this.#reader(
        stream,
        { protocol: isTls ? "tls" : "tcp", ...ends },
        () => keepFor(this.settings.idleMs),
        hangUp,
      );
      stream.on("data", read);
      if (!isTls) read(first);
    });
  }

  #reader(stream: Socket, path: Path, used: () => void, hangUp: HangUp): (chunk: Uint8Array) => void {
    const framer = new Framer(stunFrameLength, LONGEST_REQUEST);
    return (chunk) => {
      if (stream.destroyed) return;
      let frames = 0;
      const isFramed = framer.push(chunk, (frame) => {
        frames++;
        const reply = this.#respond(frame, path);
        if (reply && !stream.destroyed) stream.write(reply.bytes);
      });
      if (!isFramed || stream.writableLength > MOST_UNSENT_BYTES) hangUp("connectionsBroken");
      else if (frames > 0 && !stream.destroyed) used();
    };
  }
}
