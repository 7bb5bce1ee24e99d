// One contract for every option of either family. A message keeps its options as bytes, and each is read on demand.
import { viewOf } from "../../base/bytes.ts";
import type { Ipv6 } from "../../ip/address.ts";
import { type DhcpOption, Fault, joinBytes } from "../options.ts";
import { encodeBrOption, parseBrOption } from "../s46_options.ts";

export interface Codec<T> {
  parse(body: Uint8Array): T | Fault;
  encode(value: T): Uint8Array;
}

export interface OptionCodec<T> extends Codec<T> {
  readonly code: number;
}

/** A lifetime or timer that never runs out (RFC 8415 section 7.7, RFC 2131 section 3.3). */
export const INFINITE_SECONDS = 0xffff_ffff;

export function option<T>(codec: OptionCodec<T>, value: T): DhcpOption {
  return { code: codec.code, body: codec.encode(value) };
}

/** Reads an option that may appear once. */
export function readOption<T>(options: readonly DhcpOption[], codec: OptionCodec<T>): T | undefined | Fault {
  const values = readOptions(options, codec);
  if (values instanceof Fault) return values;
  return values.length > 1
    ? new Fault("repeated-option", `option ${codec.code} appears ${values.length} times`)
    : values[0];
}

export function requireOption<T>(options: readonly DhcpOption[], codec: OptionCodec<T>): T | Fault {
  return readOption(options, codec) ?? new Fault("missing-option", `option ${codec.code} is missing`);
}

/** Reads an option that the reader can do without: a faulty one counts as absent. */
export function optionIfValid<T>(options: readonly DhcpOption[], codec: OptionCodec<T>): T | undefined {
  const value = readOption(options, codec);
  return value instanceof Fault ? undefined : value;
}

/** Reads every instance of an option. */
export function readOptions<T>(options: readonly DhcpOption[], codec: OptionCodec<T>): T[] | Fault {
  const values: T[] = [];
  for (const { code, body } of options) {
    if (code !== codec.code) continue;
    const value = codec.parse(body);
    if (value instanceof Fault) return value.within(`option ${code}`);
    values.push(value);
  }
  return values;
}

export function opaque(least: number, most: number): Codec<Uint8Array> {
  return {
    parse: (body) =>
      body.length >= least && body.length <= most
        ? body
        : new Fault("bad-length", `it is ${body.length} bytes, not ${least} to ${most}`),
    encode: (value) => value,
  };
}

function unsigned(bytes: number): Codec<number> {
  return {
    parse: (body) =>
      body.length === bytes
        ? body.reduce((sum, byte) => sum * 256 + byte, 0)
        : new Fault("bad-length", `it is ${body.length} bytes, not ${bytes}`),
    encode(value) {
      const word = new Uint8Array(4);
      viewOf(word).setUint32(0, value);
      return word.subarray(4 - bytes);
    },
  };
}

export const [UINT8, UINT16, UINT32] = [unsigned(1), unsigned(2), unsigned(4)];
export const IPV6_ADDRESS: Codec<Ipv6> = { parse: parseBrOption, encode: encodeBrOption };

/** Not to be trusted: escape it before it is shown. */
export const TEXT: Codec<string> = {
  parse: (body) => new TextDecoder("utf-8", { ignoreBOM: true }).decode(body),
  encode: (text) => new TextEncoder().encode(text),
};

export function listOf<T>(item: Codec<T>, itemBytes: number): Codec<readonly T[]> {
  return {
    parse(body) {
      if (body.length % itemBytes !== 0) {
        return new Fault("bad-length", `it is ${body.length} bytes, not a multiple of ${itemBytes}`);
      }
      const values: T[] = [];
      for (let at = 0; at < body.length; at += itemBytes) {
        const value = item.parse(body.subarray(at, at + itemBytes));
        if (value instanceof Fault) return value;
        values.push(value);
      }
      return values;
    },
    encode: (values) => joinBytes(values.map((value) => item.encode(value))),
  };
}

/** The caller has checked that the bytes are there. */
export function ipv6At(bytes: Uint8Array, at: number): Ipv6 {
  const view = viewOf(bytes);
  return (view.getBigUint64(at) << 64n) | view.getBigUint64(at + 8);
}

export function tooShort(what: string, bytes: Uint8Array, least: number): Fault {
  return new Fault("truncated", `${what} is ${bytes.length} bytes, under ${least}`);
}
