// Many reads or writes in one system call, by io_submit(2). On a TUN device each is done before the call returns.
import process from "node:process";
import { addressOf, type Functions } from "./ffi.ts";
import { openLibc } from "./libc.ts";

const SIGNATURES = {
  syscall: ["int", "word", "word", "word", "word", "word", "word"],
  memcpy: ["int", "word", "word", "word"],
} as const;
const CALLS = process.arch === "x64"
  ? { setup: 206, submit: 209, reap: 208 }
  : { setup: 0, submit: 2, reap: 4 };
const COMMANDS = { read: 0, write: 1 } as const;

/** In 32-bit words: struct iocb, and struct io_event. */
const Iocb = { command: 4, descriptor: 5, buffer: 6, length: 8, width: 16 } as const;
const Event = { result: 4, width: 8 } as const;

export type BatchCalls = Functions<typeof SIGNATURES>;

export function openBatchCalls(): BatchCalls {
  return openLibc(SIGNATURES);
}

/** A row of buffers, and a request for each. */
export class TransferBatch {
  readonly #size: number;
  readonly #bytes: Uint8Array;
  readonly #system: BatchCalls;
  readonly #requests: Int32Array;
  readonly #pointers: BigUint64Array;
  readonly #events: Int32Array;
  readonly #addresses: { readonly bytes: number; readonly pointers: number; readonly events: number };
  /** Zero where the kernel, or a sandbox, has no such calls. */
  readonly #context: number;

  constructor(
    system: BatchCalls,
    descriptor: number,
    direction: keyof typeof COMMANDS,
    capacity: number,
    size: number,
  ) {
    this.#system = system;
    this.#size = size;
    this.#bytes = new Uint8Array(new ArrayBuffer(capacity * size));
    const requests = this.#requests = new Int32Array(new ArrayBuffer(capacity * Iocb.width * 4));
    this.#pointers = new BigUint64Array(new ArrayBuffer(capacity * 8));
    this.#events = new Int32Array(new ArrayBuffer(capacity * Event.width * 4));
    this.#addresses = {
      bytes: addressOf(this.#bytes),
      pointers: addressOf(this.#pointers),
      events: addressOf(this.#events),
    };
    for (let slot = 0, at = 0; slot < capacity; slot++, at += Iocb.width) {
      requests[at + Iocb.command] = COMMANDS[direction];
      requests[at + Iocb.descriptor] = descriptor;
      requests[at + Iocb.length] = size;
      new BigUint64Array(requests.buffer)[(at + Iocb.buffer) / 2] = BigInt(this.addressOf(slot));
      this.#pointers[slot] = BigInt(addressOf(requests) + at * 4);
    }
    const context = new BigUint64Array(new ArrayBuffer(8));
    this.#system.syscall(CALLS.setup, capacity, addressOf(context), 0, 0, 0);
    this.#context = Number(context[0]);
  }

  get isAvailable(): boolean {
    return this.#context !== 0;
  }

  addressOf(slot: number): number {
    return this.#addresses.bytes + slot * this.#size;
  }

  lengthOf(slot: number): number {
    return this.#requests[slot * Iocb.width + Iocb.length];
  }

  /** Gives a slot the bytes to write. */
  fill(slot: number, from: number, length: number): void {
    this.#system.memcpy(this.addressOf(slot), from, length);
    this.#requests[slot * Iocb.width + Iocb.length] = length;
  }

  /** Copies out what a slot has read. */
  empty(slot: number, to: number): void {
    this.#system.memcpy(to, this.addressOf(slot), this.result(slot));
  }

  /** Does the first `count` requests, in order, and returns how many the kernel took. */
  run(count: number): number {
    const { syscall } = this.#system;
    const taken = syscall(CALLS.submit, this.#context, count, this.#addresses.pointers, 0, 0);
    return taken <= 0
      ? 0
      : Math.max(0, syscall(CALLS.reap, this.#context, taken, taken, this.#addresses.events, 0));
  }

  /** After `run`: how many bytes a slot's request moved. Negative if it failed. */
  result(slot: number): number {
    return this.#events[slot * Event.width + Event.result];
  }
}
