// UDP on the sockets that every runtime has.
import type { RemoteInfo, Socket } from "node:dgram";
import { networkInterfaces } from "node:os";
import {
  type Endpoint,
  familyOf,
  formatAddress,
  formatEndpoint,
  sameEndpoint,
  socketEndpoint,
} from "../../ip/endpoint.ts";
import { bindUdp, freePort, sendUdp } from "../../os/dgram.ts";
import type { Count } from "./counters.ts";
import type { Path, Reply } from "./responder.ts";

export type Respond = (bytes: Uint8Array, path: Path) => Reply | undefined;

const MOST_SOCKETS = 1024;
const MOST_UNSENT = 4096;
const RESCAN_MS = 2000;

interface Bound {
  readonly local: Endpoint;
  readonly socket: Socket;
}

/** Sockets that are each bound to one address, so that any of them can send the answer. */
export class DatagramSockets {
  readonly #respond: Respond;
  readonly #count: Count;
  readonly #bound = new Set<Bound>();
  readonly #timers: ReturnType<typeof setInterval>[] = [];
  #isClosed = false;
  #unsent = 0;

  constructor(respond: Respond, count: Count) {
    this.#respond = respond;
    this.#count = count;
  }

  /** Returns the port, which the system chooses if it is 0. */
  async listen(endpoint: Endpoint): Promise<number> {
    return (await this.#bind(endpoint)).local.port;
  }

  /**
   * Stands in for a wildcard socket, which would not tell where a request came to: a socket for each of the
   * host's addresses, as they come and go.
   */
  async listenOnEach(wildcard: Endpoint): Promise<number> {
    const port = await freePort(wildcard);
    const own = new Map<string, Bound>();
    const rescan = async (): Promise<void> => {
      const present = new Map(
        localEndpoints(wildcard, port).map((found) => [`${formatEndpoint(found.local)}${found.zone}`, found]),
      );
      for (const [key, bound] of own) if (!present.has(key) && own.delete(key)) this.#release(bound);
      for (const [key, { local, zone }] of present) {
        if (own.has(key)) continue;
        const bound = own.size < MOST_SOCKETS
          ? await this.#bind(local, zone).catch(() => undefined)
          : undefined;
        if (bound) own.set(key, bound);
        else this.#count("addressesSkipped");
      }
    };
    await rescan();
    this.#timers.push(setInterval(() => rescan().catch(() => this.#count("addressesSkipped")), RESCAN_MS));
    return port;
  }

  close(): void {
    this.#isClosed = true;
    this.#timers.forEach(clearInterval);
    for (const bound of this.#bound) this.#release(bound);
  }

  async #bind(endpoint: Endpoint, zone?: string): Promise<Bound> {
    const socket = await bindUdp(endpoint, zone);
    const bound = { socket, local: { address: endpoint.address, port: socket.address().port } };
    this.#bound.add(bound);
    if (this.#isClosed) this.#release(bound);
    else socket.on("message", (bytes, sender) => this.#answer(bound, bytes, sender));
    return bound;
  }

  #release(bound: Bound): void {
    if (this.#bound.delete(bound)) bound.socket.close();
  }

  #answer(asked: Bound, bytes: Uint8Array, sender: RemoteInfo): void {
    const client = socketEndpoint(sender.address, sender.port);
    const reply = this.#respond(bytes, { protocol: "udp", client, local: asked.local });
    if (reply === undefined) return;
    const { from, to } = reply;
    const bound = from === asked.local
      ? asked
      : [...this.#bound].find(({ local }) => sameEndpoint(local, from));
    // The sender's own text keeps the zone of a link-local address.
    const host = to.address === client.address ? sender.address : formatAddress(to.address);
    if (!bound || this.#unsent === MOST_UNSENT) return this.#count("sendFailures");
    this.#unsent++;
    sendUdp(bound.socket, reply.bytes, host, to.port, this.#sent);
  }

  readonly #sent = (error: unknown): void => {
    this.#unsent--;
    if (error) this.#count("sendFailures");
  };
}

export function localEndpoints(
  wildcard: Endpoint,
  port: number,
): { local: Endpoint; zone: string | undefined }[] {
  return Object.entries(networkInterfaces()).flatMap(([name, addresses = []]) =>
    addresses.map(({ address }) => ({
      local: socketEndpoint(address, port),
      zone: /^fe80:/i.test(address) ? name : undefined,
    }))
  ).filter(({ local }) => familyOf(local.address) === familyOf(wildcard.address));
}
