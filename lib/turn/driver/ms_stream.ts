import type { Socket } from "node:net";
import { encodeFrame, FrameType, piecesOf } from "../ms_wire/framing.ts";
import type { PeerConnection, StreamMeter } from "../server/environment.ts";
import { socketOf } from "./tcp_peers.ts";
import { Valve } from "./valve.ts";

/** What may wait for a peer that is being connected to, before the client is held up. */
const MOST_QUEUED = 64 << 10;

/** The writing side of an MS-TURN client's connection, which its peers share. Streams wait; nothing is dropped. */
export class MsStream {
  readonly #client: Socket;
  readonly #valve: Valve;

  constructor(client: Socket) {
    // Each of its peers may wait for it to drain.
    this.#client = client.setMaxListeners(0);
    this.#valve = new Valve(client);
  }

  /** A client that reads no responses gets no more requests read. */
  respond(message: Uint8Array): void {
    if (this.#client.writable) this.#valve.pass(encodeFrame(FrameType.control, message), this.#client, 0);
  }

  /** See `Link.join`. */
  join(
    opening: Promise<PeerConnection | undefined>,
    meter: StreamMeter,
    frame: (bytes: Uint8Array) => Uint8Array,
  ): (bytes: Uint8Array) => void {
    const queued: Uint8Array[] = [];
    let queuedBytes = 0;
    let release: (() => void) | undefined;
    let write = (bytes: Uint8Array): void => {
      queued.push(Uint8Array.from(bytes));
      if ((queuedBytes += bytes.length) > MOST_QUEUED) release ??= this.#valve.hold();
    };
    void opening.then((connection) => {
      const peer = connection && socketOf(connection);
      write = (bytes) =>
        void (peer?.writable && this.#valve.pass(bytes, peer, meter("toPeer", bytes.length)));
      for (const bytes of queued.splice(0)) write(bytes);
      release?.();
      if (peer) this.#read(peer, meter, frame);
    });
    return (bytes) => write(bytes);
  }

  #read(peer: Socket, meter: StreamMeter, frame: (bytes: Uint8Array) => Uint8Array): void {
    const valve = new Valve(peer);
    peer.on("data", (chunk: Uint8Array) => {
      for (const piece of this.#client.writable ? piecesOf(chunk) : []) {
        valve.pass(frame(piece), this.#client, meter("toClient", piece.length));
      }
    });
    // The dialect cannot tell the client of a half-closed connection.
    peer.on("end", () => peer.end(() => peer.destroy()));
    // Or peers that come and go could each add to the queue of a client that reads nothing.
    if (this.#client.writableNeedDrain) valve.holdUntilDrained(this.#client);
    else peer.resume();
  }
}
