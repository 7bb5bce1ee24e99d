import type { Socket } from "node:net";

/** Keeps a socket from being read for as long as there is any reason. */
export class Valve {
  readonly #socket: Socket;
  /** The sockets that it waits for to drain. */
  readonly #full = new Set<Socket>();
  #holds = 0;

  constructor(socket: Socket) {
    this.#socket = socket;
  }

  /** Returns the function that lets go. */
  hold(): () => void {
    this.#holds++;
    this.#socket.pause();
    return () => void (--this.#holds === 0 && this.#socket.resume());
  }

  holdUntilDrained(full: Socket): void {
    if (this.#full.has(full) || full.destroyed) return;
    this.#full.add(full);
    const release = this.hold();
    const drained = (): void => {
      this.#full.delete(full.off("drain", drained).off("close", drained));
      this.#socket.off("close", drained);
      release();
    };
    full.on("drain", drained).on("close", drained);
    this.#socket.on("close", drained);
  }

  /** Writes what came from this socket, and reads on when `to` has room and the delay is over. */
  pass(bytes: Uint8Array, to: Socket, delayMs: number): void {
    if (!to.write(bytes)) this.holdUntilDrained(to);
    if (delayMs > 0) setTimeout(this.hold(), delayMs);
  }
}
