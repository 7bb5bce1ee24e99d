// Datagrams through recvmmsg and sendmmsg one at a time, for the control messages that `node:dgram` hides.
import type { Endpoint } from "../ip/endpoint.ts";
import { addressOf } from "./ffi.ts";
import { libc } from "./libc.ts";
import { Arena, Field, MESSAGE_BYTES, VECTOR_BYTES } from "./message_vector.ts";
import { SOCKET_ADDRESS_BYTES, writeSocketAddress } from "./socket_calls.ts";

const CONTROL_BYTES = 128;
const VECTOR = MESSAGE_BYTES;
const PAYLOAD_LENGTH = VECTOR + 8;
const PAYLOAD = VECTOR + VECTOR_BYTES;

/** One datagram with its peer and control messages. A send reuses what the last receive left in them. */
export class MessageBuffer {
  readonly name: DataView = new DataView(new ArrayBuffer(SOCKET_ADDRESS_BYTES));
  readonly control: DataView = new DataView(new ArrayBuffer(CONTROL_BYTES));
  readonly #arena: Arena;
  readonly #payload: Uint8Array;
  readonly #system = libc();

  constructor(payloadBytes: number) {
    const arena = this.#arena = new Arena(PAYLOAD + payloadBytes);
    this.#payload = arena.bytes.subarray(PAYLOAD);
    arena.view.setBigUint64(Field.name, BigInt(addressOf(this.name)), true);
    arena.view.setBigUint64(Field.control, BigInt(addressOf(this.control)), true);
    arena.setInt(Field.nameLength, SOCKET_ADDRESS_BYTES);
    arena.setPointer(Field.vectors, VECTOR);
    arena.setInt(Field.vectorCount, 1);
    arena.setPointer(VECTOR, PAYLOAD);
  }

  /** Leaves the scope of a link-local address as it is. */
  setPeer(peer: Endpoint): void {
    writeSocketAddress(this.name, 0, peer);
  }

  /** The payload, until the next call; or undefined if nothing waits. */
  receive(descriptor: number, flags = 0): Uint8Array | undefined {
    const arena = this.#arena;
    arena.setInt(Field.nameLength, SOCKET_ADDRESS_BYTES);
    arena.setInt(Field.controlLength, CONTROL_BYTES);
    arena.setInt(PAYLOAD_LENGTH, this.#payload.length);
    if (this.#system.recvmmsg(descriptor, arena.address, 1, flags, 0) < 1) return undefined;
    return this.#payload.subarray(0, arena.getInt(Field.length));
  }

  /** Returns whether the system took it. `controlBytes` is how much of `control` to send. */
  send(
    descriptor: number,
    payload: Uint8Array,
    controlBytes: number = this.#arena.getInt(Field.controlLength),
  ): boolean {
    if (payload.length > this.#payload.length) return false;
    this.#payload.set(payload);
    this.#arena.setInt(Field.controlLength, controlBytes);
    this.#arena.setInt(PAYLOAD_LENGTH, payload.length);
    return this.#system.sendmmsg(descriptor, this.#arena.address, 1, 0) === 1;
  }
}
