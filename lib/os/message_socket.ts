// UDP through recvmsg and sendmsg, for the control messages that `node:dgram` does not pass on.
import { type Address, type Endpoint, type Family, familyOf } from "../ip/endpoint.ts";
import { addressOf, type Functions } from "./ffi.ts";
import { checked, libc, O_CLOEXEC, O_NONBLOCK, openLibc } from "./libc.ts";
import { addressBytes, addressFamily, AF_INET } from "./rtnetlink.ts";

const SIGNATURES = {
  recvmsg: ["int", "int", "word", "int"],
  sendmsg: ["int", "int", "word", "int"],
} as const;
const SOCK_DGRAM = 2;
const NAME_BYTES = 28;
const CONTROL_BYTES = 128;
/** Where the first control message's data is, after its cmsghdr. */
export const CONTROL_DATA = 16;

// Places in a msghdr followed by one iovec, in 32-bit words.
const [NAME_LENGTH, CONTROL_LENGTH, PAYLOAD_LENGTH] = [2, 10, 16];

let calls: Functions<typeof SIGNATURES> | undefined;

/** Opens a non-blocking UDP socket with these IP-level options, each `[name, value]`. */
export function openUdpDescriptor(family: Family, options: readonly (readonly [number, number])[]): number {
  const domain = addressFamily(family === 4 ? 0 : 0n);
  const descriptor = checked(libc().socket(domain, SOCK_DGRAM | O_NONBLOCK | O_CLOEXEC, 0));
  try {
    for (const [name, value] of options) {
      checked(libc().setsockopt(descriptor, family === 4 ? 0 : 41, name, Int32Array.of(value), 4));
    }
    return descriptor;
  } catch (error) {
    libc().close(descriptor);
    throw error;
  }
}

export function readAddress(bytes: DataView, at: number, family: Family): Address {
  return family === 4 ? bytes.getUint32(at) : (bytes.getBigUint64(at) << 64n) | bytes.getBigUint64(at + 8);
}

/** Reads the sockaddr_in or sockaddr_in6 at `at`. */
export function readSocketAddress(bytes: DataView, at: number): Endpoint {
  const family = bytes.getUint16(at, true) === AF_INET ? 4 : 6;
  return { address: readAddress(bytes, at + (family === 4 ? 4 : 8), family), port: bytes.getUint16(at + 2) };
}

/** One datagram with its peer and control messages. A send reuses what the last receive left in them. */
export class MessageBuffer {
  readonly name: DataView = new DataView(new ArrayBuffer(NAME_BYTES));
  readonly control: DataView = new DataView(new ArrayBuffer(CONTROL_BYTES));
  readonly #payload: Uint8Array;
  readonly #header = new Uint32Array(18);
  readonly #address = addressOf(this.#header);
  readonly #calls = calls ??= openLibc(SIGNATURES);

  constructor(payloadBytes: number) {
    this.#payload = new Uint8Array(payloadBytes);
    const words = [addressOf(this.name), NAME_BYTES, this.#address + 56, 1, addressOf(this.control), 0, 0];
    new BigUint64Array(this.#header.buffer).set([...words, addressOf(this.#payload)].map(BigInt));
  }

  /** Leaves the scope of a link-local address as it is. */
  setPeer({ address, port }: Endpoint): void {
    this.name.setUint16(0, addressFamily(address), true);
    this.name.setUint16(2, port);
    new Uint8Array(this.name.buffer).set(addressBytes(address), familyOf(address) === 4 ? 4 : 8);
  }

  /** The payload, until the next call; or undefined if nothing waits. */
  receive(descriptor: number, flags = 0): Uint8Array | undefined {
    this.#header[NAME_LENGTH] = NAME_BYTES;
    this.#header[CONTROL_LENGTH] = CONTROL_BYTES;
    this.#header[PAYLOAD_LENGTH] = this.#payload.length;
    const length = this.#calls.recvmsg(descriptor, this.#address, flags);
    return length < 0 ? undefined : this.#payload.subarray(0, length);
  }

  /** Returns whether the system took it. `controlBytes` is how much of `control` to send. */
  send(
    descriptor: number,
    payload: Uint8Array,
    controlBytes: number = this.#header[CONTROL_LENGTH],
  ): boolean {
    this.#header[CONTROL_LENGTH] = controlBytes;
    this.#payload.set(payload);
    this.#header[PAYLOAD_LENGTH] = payload.length;
    return this.#calls.sendmsg(descriptor, this.#address, 0) >= 0;
  }
}
