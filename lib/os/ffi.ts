// One way to call C from Bun and from Deno.
import { createRequire } from "node:module";
import { IS_DENO } from "./runtime.ts";

/** `word` is a size or an address. `bytes` passes an array's memory for the length of the call. */
type Parameter = "int" | "word" | "bytes";

export type Signature = readonly [result: "int" | "word", ...parameters: Parameter[]];

type Arguments<Parameters> = {
  [Index in keyof Parameters]: Parameters[Index] extends "bytes" ? ArrayBufferView | null : number;
};

export type Functions<Signatures extends Record<string, Signature>> = {
  readonly [Name in keyof Signatures]: Signatures[Name] extends readonly [unknown, ...infer Parameters]
    ? (...args: Arguments<Parameters> & unknown[]) => number
    : never;
};

type NativeFunction = (...args: unknown[]) => unknown;
type Library = { symbols: Record<string, NativeFunction> };

interface BunFfi {
  dlopen(name: string, symbols: Record<string, { args: string[]; returns: string }>): Library;
  ptr(bytes: ArrayBufferView): number;
  JSCallback: new (call: NativeFunction, signature: { args: string[]; returns: string }) => { ptr: number };
  CString: new (address: number) => object;
  read: { i32(address: number): number };
}

interface DenoFfi {
  dlopen(name: string, symbols: Record<string, { parameters: string[]; result: string }>): Library;
  UnsafePointer: {
    of(bytes: ArrayBufferView): unknown;
    value(pointer: unknown): bigint;
    create(address: bigint): unknown;
  };
  UnsafeCallback: new (
    signature: { parameters: string[]; result: string },
    call: NativeFunction,
  ) => { pointer: unknown };
  UnsafePointerView: new (pointer: unknown) => { getInt32(): number; getCString(): string };
}

const BUN_TYPES = { int: "i32", word: "ptr", bytes: "ptr" };
const DENO_TYPES = { int: "i32", word: "usize", bytes: "buffer" };

const deno = (): DenoFfi => (globalThis as unknown as { Deno: DenoFfi }).Deno;
const bun = (): BunFfi => createRequire(import.meta.url)("bun:ffi");

/** Bun frees a library's or a callback's stubs when its object is collected. */
const opened: object[] = [];

export function openLibrary<const Signatures extends Record<string, Signature>>(
  name: string,
  signatures: Signatures,
): Functions<Signatures> {
  const each = <T>(convert: (signature: Signature, name: string) => T): Record<string, T> =>
    Object.fromEntries(
      Object.entries(signatures).map(([name, signature]) => [name, convert(signature, name)]),
    );
  const library = IS_DENO
    ? deno().dlopen(
      name,
      each(([result, ...rest]) => ({
        result: DENO_TYPES[result],
        parameters: rest.map((type) => DENO_TYPES[type]),
      })),
    )
    : bun().dlopen(
      name,
      each(([result, ...rest]) => ({
        returns: BUN_TYPES[result],
        args: rest.map((type) => BUN_TYPES[type]),
      })),
    );
  opened.push(library);
  return each(([result], name): NativeFunction => {
    const call = library.symbols[name];
    // An address comes back as a bigint or, for zero, as null.
    return result === "word" ? (...args) => Number(call(...args)) : call;
  }) as unknown as Functions<Signatures>;
}

/** The address of a C function that returns an `int` by calling `call` on this thread. It is never freed. */
export function createCallback(
  parameters: readonly ("int" | "word")[],
  call: (...args: number[]) => number,
): number {
  const converting: NativeFunction = (...args) => call(...args.map(Number));
  if (IS_DENO) {
    const callback = new (deno().UnsafeCallback)({
      parameters: parameters.map((type) => DENO_TYPES[type]),
      result: "i32",
    }, converting);
    opened.push(callback);
    return Number(deno().UnsafePointer.value(callback.pointer));
  }
  const callback = new (bun().JSCallback)(converting, {
    args: parameters.map((type) => BUN_TYPES[type]),
    returns: "i32",
  });
  opened.push(callback);
  return callback.ptr;
}

/** Where an array's memory is. It stays there while the array lives. */
export function addressOf(bytes: ArrayBufferView): number {
  // Asking for the buffer moves a small array off the collected heap.
  const pinned = new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  return IS_DENO ? Number(deno().UnsafePointer.value(deno().UnsafePointer.of(pinned))) : bun().ptr(pinned);
}

/** Makes a reader of the C `int` at an address. */
export function intReader(address: number): () => number {
  if (IS_DENO) {
    const view = new (deno().UnsafePointerView)(deno().UnsafePointer.create(BigInt(address)));
    return () => view.getInt32();
  }
  const { i32 } = bun().read;
  return () => i32(address);
}

export function cString(text: string): Uint8Array {
  return new TextEncoder().encode(`${text}\0`);
}

export function readCString(address: number): string {
  if (!IS_DENO) return String(new (bun().CString)(address));
  return new (deno().UnsafePointerView)(deno().UnsafePointer.create(BigInt(address))).getCString();
}
