// The structures that recvmmsg(2) and sendmmsg(2) take, in one block of memory whose address is found once.
import type { Endpoint } from "../ip/endpoint.ts";
import { addressOf } from "./ffi.ts";
import { readSocketAddress, SCOPE_ID, writeSocketAddress } from "./socket_calls.ts";

/** struct mmsghdr. */
export const MESSAGE_BYTES = 64;
export const Field = {
  name: 0,
  nameLength: 8,
  vectors: 16,
  vectorCount: 24,
  control: 32,
  controlLength: 40,
  length: 56,
} as const;
/** struct iovec. */
export const VECTOR_BYTES = 16;
/** Room for a sockaddr_in6. */
export const NAME_BYTES = 32;
/** struct cmsghdr, and the space of one whose data is an int. */
export const CONTROL_HEADER = 16;
export const CONTROL_ITEM = 24;

/** Memory to lay C structures out in, addressed by offsets. */
export class Arena {
  readonly bytes: Uint8Array;
  readonly view: DataView;
  readonly address: number;
  readonly #lowHalf: number;
  readonly #highHalf: number;

  constructor(size: number) {
    this.bytes = new Uint8Array(new ArrayBuffer(size));
    this.view = new DataView(this.bytes.buffer);
    this.address = addressOf(this.bytes);
    this.#lowHalf = this.address % 2 ** 32;
    this.#highHalf = Math.floor(this.address / 2 ** 32);
  }

  /** Sets an int, or the low half of a size whose high half stays zero. */
  setInt(at: number, value: number): void {
    this.view.setInt32(at, value, true);
  }

  getInt(at: number): number {
    return this.view.getInt32(at, true);
  }

  setPointer(at: number, offset: number): void {
    const low = this.#lowHalf + offset;
    this.view.setUint32(at, low >>> 0, true);
    this.view.setUint32(at + 4, low < 2 ** 32 ? this.#highHalf : this.#highHalf + 1, true);
  }

  /** Writes a sockaddr_in or sockaddr_in6, and returns its length. */
  setEndpoint(at: number, endpoint: Endpoint): number {
    this.view.setUint32(at + SCOPE_ID, 0);
    return writeSocketAddress(this.view, at, endpoint);
  }

  getEndpoint(at: number): Endpoint {
    return readSocketAddress(this.view, at);
  }
}
