// eBPF maps: the tables that a program shares with us.
import { readFileSync } from "node:fs";
import { checked, libc } from "../libc.ts";
import { Attributes, COMMAND, refusal } from "./syscall.ts";

const NO_PREALLOCATION = 1;

/** A hash takes memory as it fills. A trie's key is a 32-bit prefix length in host order, then the bytes. */
const TYPES = {
  hash: [1, NO_PREALLOCATION],
  array: [2, 0],
  perCpuArray: [6, 0],
  prefixTrie: [11, NO_PREALLOCATION],
} as const;

export interface MapShape {
  readonly name: string;
  readonly type: keyof typeof TYPES;
  readonly keySize: number;
  readonly valueSize: number;
  readonly capacity: number;
}

let cpuCount: number | undefined;

/** Kept from the first use, so that it is still known inside a chroot. */
function possibleCpus(): number {
  return cpuCount ??= readFileSync("/sys/devices/system/cpu/possible", "utf8").trim().split(",")
    .map((range) => range.split("-").map(Number))
    .reduce((count, [first, last = first]) => count + last - first + 1, 0);
}

export class BpfMap {
  readonly name: string;
  readonly #attributes = new Attributes();
  readonly #keyOnly = new Attributes();

  /** Another thread of this process can use a map by its shape and descriptor. */
  constructor(readonly shape: MapShape, readonly descriptor: number) {
    this.name = shape.name;
    this.#attributes.u32(0, descriptor);
    this.#keyOnly.u32(0, descriptor);
  }

  static create(shape: MapShape): BpfMap {
    const [type, flags] = TYPES[shape.type];
    const attributes = new Attributes().u32(0, type).u32(4, shape.keySize).u32(8, shape.valueSize)
      .u32(12, shape.capacity).u32(16, flags).name(28, shape.name);
    try {
      if (shape.type === "perCpuArray") possibleCpus();
      return new BpfMap(shape, checked(attributes.call(COMMAND.MAP_CREATE)));
    } catch (cause) {
      throw refusal("create an eBPF map", cause);
    }
  }

  /** The size of a value as we see it: a per-CPU map has a copy for each CPU, padded to 8 bytes. */
  get valueSize(): number {
    const { type, valueSize } = this.shape;
    return type === "perCpuArray" ? possibleCpus() * (valueSize + 7 & ~7) : valueSize;
  }

  /** Fills `value`, if there is such a key. */
  read(key: ArrayBufferView, value: ArrayBufferView): boolean {
    return this.#withValue(COMMAND.MAP_LOOKUP_ELEM, key, value) === 0;
  }

  /** False if the map or the kernel's memory is full. */
  trySet(key: ArrayBufferView, value: ArrayBufferView): boolean {
    return this.#withValue(COMMAND.MAP_UPDATE_ELEM, key, value) === 0;
  }

  set(key: ArrayBufferView, value: ArrayBufferView): void {
    const result = this.#withValue(COMMAND.MAP_UPDATE_ELEM, key, value);
    try {
      checked(result);
    } catch (cause) {
      throw refusal(`add to the eBPF map ${this.name}`, cause);
    }
  }

  /** False if there was no such key. */
  delete(key: ArrayBufferView): boolean {
    this.#checkSize(key, this.shape.keySize);
    return this.#keyOnly.pointer(8, key).call(COMMAND.MAP_DELETE_ELEM) === 0;
  }

  /** Reads an entry of an array as 64-bit counters, each summed over the CPUs. */
  sums(index = 0): number[] {
    const copies = new BigUint64Array(this.valueSize / 8);
    if (!this.read(Uint32Array.of(index), copies)) {
      throw new RangeError(`the map ${this.name} has no entry ${index}`);
    }
    const sums = new Array<number>(this.shape.valueSize / 8).fill(0);
    copies.forEach((count, at) => sums[at % sums.length] += Number(count));
    return sums;
  }

  /** A program that uses the map keeps it alive. */
  close(): void {
    libc().close(this.descriptor);
  }

  #withValue(command: number, key: ArrayBufferView, value: ArrayBufferView): number {
    this.#checkSize(key, this.shape.keySize);
    this.#checkSize(value, this.valueSize);
    return this.#attributes.pointer(8, key).pointer(16, value).call(command);
  }

  /** The kernel would read or write past the end of a short array. */
  #checkSize(bytes: ArrayBufferView, size: number): void {
    if (bytes.byteLength !== size) {
      throw new RangeError(`the map ${this.name} was given ${bytes.byteLength} bytes, and needs ${size}`);
    }
  }
}
