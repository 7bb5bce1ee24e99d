// The structures that recvmmsg(2) and sendmmsg(2) take, in one block of memory whose address is found once.
import type { Endpoint } from "../ip/endpoint.ts";
import { addressOf } from "./ffi.ts";
import { AF_INET, AF_INET6 } from "./rtnetlink.ts";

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

export const SOL_IP = 0;
export const SOL_SOCKET = 1;
export const SOL_UDP = 17;
export const SOL_IPV6 = 41;
export const IP_TOS = 1;
export const IP_TTL = 2;
export const IPV6_HOPLIMIT = 52;
export const IPV6_TCLASS = 67;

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
  setEndpoint(at: number, { address, port }: Endpoint): number {
    const { view } = this;
    view.setUint16(at + 2, port);
    if (typeof address === "number") {
      view.setUint16(at, AF_INET, true);
      view.setUint32(at + 4, address);
      return 16;
    }
    view.setUint16(at, AF_INET6, true);
    view.setUint32(at + 4, 0);
    view.setBigUint64(at + 8, address >> 64n);
    view.setBigUint64(at + 16, address);
    view.setUint32(at + 24, 0);
    return 28;
  }

  getEndpoint(at: number): Endpoint {
    const { view } = this;
    const address = view.getUint16(at, true) === AF_INET
      ? view.getUint32(at + 4)
      : (view.getBigUint64(at + 8) << 64n) | view.getBigUint64(at + 16);
    return { address, port: view.getUint16(at + 2) };
  }
}
