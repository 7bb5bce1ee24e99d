// RFC 6887 sections 7.3 and 13, and RFC 7753 section 4. A new option is a member of the union and a codec.
import { viewOf } from "../../base/bytes.ts";
import type { Address } from "../../ip/endpoint.ts";
import { ipv4Prefix, ipv6Prefix, type Prefix } from "../../ip/prefix.ts";
import { AUTH_CODECS, type AuthOption } from "./auth_options.ts";
import { copyOf, padded, readAddress, writeAddress } from "./fields.ts";

export interface FilterOption {
  readonly type: "FILTER";
  /** As on the wire: 96 more than an IPv4 prefix's length. 0 removes all filters. */
  readonly prefixLength: number;
  readonly remoteAddress: Address;
  /** 0 for any. */
  readonly remotePort: number;
}

export interface PortSetOption {
  readonly type: "PORT_SET";
  readonly size: number;
  readonly firstInternalPort: number;
  readonly parity: boolean;
}

export type KnownOption =
  | { readonly type: "THIRD_PARTY"; readonly address: Address }
  | { readonly type: "PREFER_FAILURE" }
  | FilterOption
  | PortSetOption
  | AuthOption;

/** `unknown` also holds a known option of the wrong length, so that nothing is lost. */
export type PcpOption =
  | KnownOption
  | { readonly type: "unknown"; readonly code: number; readonly data: Uint8Array };

type OptionOf<Type> = Extract<PcpOption, { type: Type }>;

export interface Codec<Option> {
  readonly code: number;
  /** The least, if it has a tail. */
  readonly length: number;
  /** The bytes of any length that end it. */
  tail?(option: Option): Uint8Array;
  read(data: DataView): Option;
  write(data: DataView, option: Option): void;
}

const CODECS: { [Type in KnownOption["type"]]: Codec<OptionOf<Type>> } = {
  ...AUTH_CODECS,
  THIRD_PARTY: {
    code: 1,
    length: 16,
    read: (data) => ({ type: "THIRD_PARTY", address: readAddress(data, 0) }),
    write: (data, { address }) => writeAddress(data, 0, address),
  },
  PREFER_FAILURE: { code: 2, length: 0, read: () => ({ type: "PREFER_FAILURE" }), write() {} },
  FILTER: {
    code: 3,
    length: 20,
    read: (data) => ({
      type: "FILTER",
      prefixLength: data.getUint8(1),
      remotePort: data.getUint16(2),
      remoteAddress: readAddress(data, 4),
    }),
    write(data, option) {
      data.setUint8(1, option.prefixLength);
      data.setUint16(2, option.remotePort);
      writeAddress(data, 4, option.remoteAddress);
    },
  },
  PORT_SET: {
    code: 130,
    length: 5,
    read: (data) => ({
      type: "PORT_SET",
      size: data.getUint16(0),
      firstInternalPort: data.getUint16(2),
      parity: (data.getUint8(4) & 1) === 1,
    }),
    write(data, option) {
      data.setUint16(0, option.size);
      data.setUint16(2, option.firstInternalPort);
      data.setUint8(4, option.parity ? 1 : 0);
    },
  },
};

const BY_CODE = new Map<number, Codec<KnownOption>>(
  Object.values(CODECS).map((codec) => [codec.code, codec]),
);

function optionCode(option: PcpOption): number {
  return option.type === "unknown" ? option.code : CODECS[option.type].code;
}

export function isMalformed(option: PcpOption): boolean {
  return option.type === "unknown" && BY_CODE.has(option.code);
}

/** Whether a server must refuse the request if it does not process this option. */
export function isMandatory(option: PcpOption): boolean {
  return optionCode(option) < 128;
}

export function findOption<Type extends KnownOption["type"]>(
  options: readonly PcpOption[],
  type: Type,
): OptionOf<Type> | undefined {
  return options.find((option): option is OptionOf<Type> => option.type === type);
}

/** Takes a multiple of four bytes. Undefined if an option runs past the end. */
export function parseOptions(bytes: Uint8Array): PcpOption[] | undefined {
  const options: PcpOption[] = [];
  for (let at = 0; at < bytes.length;) {
    const [code, length] = [bytes[at], bytes[at + 2] << 8 | bytes[at + 3]];
    if (at + 4 + length > bytes.length) return undefined;
    const data = copyOf(bytes, at + 4, at + 4 + length);
    const codec = BY_CODE.get(code);
    const fits = codec && (codec.tail ? length >= codec.length : length === codec.length);
    options.push(fits ? codec.read(viewOf(data)) : { type: "unknown", code, data });
    at += 4 + padded(length);
  }
  return options;
}

export function encodeOption(option: PcpOption): Uint8Array {
  const data = option.type === "unknown" ? option.data : dataOf(option);
  const bytes = new Uint8Array(4 + padded(data.length));
  bytes.set([optionCode(option), 0, data.length >> 8, data.length]);
  bytes.set(data, 4);
  return bytes;
}

function dataOf(option: KnownOption): Uint8Array {
  const codec: Codec<KnownOption> = CODECS[option.type];
  const tail = codec.tail?.(option) ?? [];
  const data = new Uint8Array(codec.length + tail.length);
  data.set(tail, codec.length);
  codec.write(viewOf(data), option);
  return data;
}

const MAPPED_PREFIX_LENGTH = 96;

export const REMOVE_FILTERS: FilterOption = {
  type: "FILTER",
  prefixLength: 0,
  remoteAddress: 0n,
  remotePort: 0,
};

export function filterFor({ family, address, length }: Prefix, remotePort: number): FilterOption {
  const prefixLength = family === 4 ? MAPPED_PREFIX_LENGTH + length : length;
  return { type: "FILTER", prefixLength, remoteAddress: address, remotePort };
}

/** Undefined if the filter removes all others, or has a length that its family cannot (erratum 3891). */
export function prefixOfFilter({ prefixLength, remoteAddress }: FilterOption): Prefix | undefined {
  if (prefixLength === 0 || prefixLength > 128) return undefined;
  if (typeof remoteAddress === "bigint") return ipv6Prefix(remoteAddress, prefixLength);
  const length = prefixLength - MAPPED_PREFIX_LENGTH;
  return length > 0 ? ipv4Prefix(remoteAddress, length) : undefined;
}
