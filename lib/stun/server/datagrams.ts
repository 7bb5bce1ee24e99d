// UDP on the sockets that every runtime has.
import type { RemoteInfo, Socket } from "node:dgram";
import { type Endpoint, formatAddress, sameEndpoint, socketEndpoint } from "../../ip/endpoint.ts";
import { bindUdp, sendUdp } from "../../os/dgram.ts";
import type { Count } from "./counters.ts";
import type { AddressSocket } from "./each_address.ts";
import type { Path, Reply } from "./responder.ts";

export type Respond = (bytes: Uint8Array, path: Path) => Reply | undefined;

const MOST_UNSENT = 4096;

export type SendDatagram = (socket: Socket, bytes: Uint8Array, host: string, port: number) => void;

/** Counts what the system refuses, and drops what would wait behind too many others. */
export function boundedSender(count: Count): SendDatagram {
  let unsent = 0;
  const sent = (error: unknown): void => {
    unsent--;
    if (error) count("sendFailures");
  };
  return (socket, bytes, host, port) => {
    if (unsent === MOST_UNSENT) return count("sendFailures");
    unsent++;
    sendUdp(socket, bytes, host, port, sent);
  };
}

interface Bound {
  readonly local: Endpoint;
  readonly socket: Socket;
}

/** Sockets that are each bound to one address, so that any of them can send the answer. */
export class DatagramSockets {
  readonly #respond: Respond;
  readonly #count: Count;
  readonly #bound = new Set<Bound>();
  readonly #send: SendDatagram;

  constructor(respond: Respond, count: Count) {
    this.#respond = respond;
    this.#count = count;
    this.#send = boundedSender(count);
  }

  /** The system chooses the port if it is 0. */
  async listen(endpoint: Endpoint, zone?: string): Promise<AddressSocket & { port: number }> {
    const socket = await bindUdp(endpoint, zone);
    const { port } = socket.address();
    const bound = { socket, local: { address: endpoint.address, port } };
    this.#bound.add(bound);
    socket.on("message", (bytes, sender) => this.#answer(bound, bytes, sender));
    return { port, close: () => this.#release(bound) };
  }

  close(): void {
    for (const bound of this.#bound) this.#release(bound);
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
    if (bound) this.#send(bound.socket, reply.bytes, host, to.port);
    else this.#count("sendFailures");
  }
}
