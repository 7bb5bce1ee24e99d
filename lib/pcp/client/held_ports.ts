// Keeps the port sets of one program apart (RFC 7753 section 6.3).
import { NatkitError } from "../../base/errors.ts";
import type { Grant, MappingSpec } from "./mapping.ts";
import { formatServer, type ServerAddress } from "./sockets.ts";

const everyHeld = new Set<HeldPorts>();

/** The internal ports of one mapping: those asked for, and then those granted, so that the rest can be asked for again. */
export class HeldPorts {
  readonly #space: string;
  #first: number;
  #count: number;

  /** Throws if they overlap others. Two requests for one port are no set, and are left to the server. */
  constructor(server: ServerAddress, { protocol, internalPort, portSet }: MappingSpec) {
    this.#space = `${formatServer(server)} ${protocol}`;
    this.#first = internalPort;
    this.#count = portSet?.size ?? 1;
    for (const other of everyHeld) {
      const shared = Math.max(this.#first, other.#first);
      const overlaps = other.#space === this.#space && this.#has(shared) && other.#has(shared);
      if (overlaps && (portSet || other.#count > 1)) {
        throw new NatkitError(
          "in-use",
          `port ${shared} is already part of the mapping made for port ${other.#first}`,
          "Ask for other ports, or close that mapping first.",
        );
      }
    }
    everyHeld.add(this);
  }

  follow({ internalPort, portCount }: Grant): void {
    this.#first = internalPort;
    this.#count = portCount;
  }

  release(): void {
    everyHeld.delete(this);
  }

  #has(port: number): boolean {
    return port >= this.#first && port < this.#first + this.#count;
  }
}
