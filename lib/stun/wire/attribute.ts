// The contract that every attribute meets, and the value formats that several share.
import { Buffer } from "node:buffer";
import { ipv6FromWords, ipv6ToWords } from "../../ip/address.ts";
import type { Endpoint } from "../../ip/endpoint.ts";
import { MAGIC_COOKIE, readUint16, readUint32, writeUint16, writeUint32 } from "./header.ts";

/** How a value is laid out. `message` starts with the header, and the value starts at `at`. */
export interface Format<T> {
  /** Returns undefined for a malformed value. The `length` bytes are known to be there. */
  read(message: Uint8Array, at: number, length: number): T | undefined;
  /** Writes into zeroed bytes, and returns the length without padding. */
  write(message: Uint8Array, at: number, value: T): number;
}

export interface Attribute<T> extends Format<T> {
  readonly type: number;
  readonly name: string;
}

/** An attribute with its value, to be sent. */
export interface Field {
  readonly attribute: Attribute<unknown>;
  readonly value: unknown;
}

/** `false` and `undefined` are skipped, so that an optional field can be written in place. */
export type Fields = readonly (Field | false | undefined)[];

export function defineAttribute<T>(type: number, name: string, { read, write }: Format<T>): Attribute<T> {
  return { type, name, read, write };
}

/** Pairs an attribute with its value. An undefined value gives no field. */
export function field<T>(attribute: Attribute<T>, value: NoInfer<T> | undefined): Field | undefined {
  return value === undefined ? undefined : { attribute, value };
}

/** An attribute that says all by being there. */
export const FLAG: Format<true> = { read: (_, __, length) => length === 0 || undefined, write: () => 0 };

export const UINT32: Format<number> = {
  read: (message, at, length) => length === 4 ? readUint32(message, at) : undefined,
  write(message, at, value) {
    writeUint32(message, at, value);
    return 4;
  },
};

/** Bytes, of exactly this length if one is given. What is read is a view of the message. */
export function opaque(exactly?: number): Format<Uint8Array> {
  return {
    read: (message, at, length) =>
      length === (exactly ?? length) ? message.subarray(at, at + length) : undefined,
    write(message, at, value) {
      message.set(value, at);
      return value.length;
    },
  };
}

const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
const encoder = new TextEncoder();

/** UTF-8 of at most `longest` bytes. */
export function utf8(longest: number): Format<string> {
  return {
    read(message, at, length) {
      try {
        return length <= longest ? decoder.decode(message.subarray(at, at + length)) : undefined;
      } catch {
        return undefined;
      }
    },
    write(message, at, value) {
      const { read, written } = encoder.encodeInto(value, message.subarray(at, at + longest));
      if (read === value.length) return written;
      throw new RangeError(`text of ${Buffer.byteLength(value)} bytes does not fit in ${longest}`);
    },
  };
}

const words = new Int32Array(4);

/** RFC 8489 sections 14.1 and 14.2. The mask is the 16 header bytes from the magic cookie on. */
function addressFormat(isMasked: boolean): Format<Endpoint> {
  const portMask = isMasked ? MAGIC_COOKIE >>> 16 : 0;
  const mask = (message: Uint8Array, word: number): number =>
    isMasked ? readUint32(message, 4 + word * 4) : 0;
  return {
    read(message, at, length) {
      const count = (length - 4) / 4;
      if (count !== (message[at + 1] === 1 ? 1 : message[at + 1] === 2 ? 4 : NaN)) return undefined;
      for (let word = 0; word < count; word++) {
        words[word] = readUint32(message, at + 4 + word * 4) ^ mask(message, word);
      }
      const address = count === 1 ? words[0] >>> 0 : ipv6FromWords(words);
      return { address, port: readUint16(message, at + 2) ^ portMask };
    },
    write(message, at, { address, port }) {
      const count = typeof address === "number" ? 1 : 4;
      if (typeof address === "number") words[0] = address;
      else ipv6ToWords(address, words);
      message[at + 1] = count === 1 ? 1 : 2;
      writeUint16(message, at + 2, port ^ portMask);
      for (let word = 0; word < count; word++) {
        writeUint32(message, at + 4 + word * 4, words[word] ^ mask(message, word));
      }
      return 4 + count * 4;
    },
  };
}

export const PLAIN_ADDRESS: Format<Endpoint> = addressFormat(false);
export const XOR_ADDRESS: Format<Endpoint> = addressFormat(true);
