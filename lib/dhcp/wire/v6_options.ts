// The DHCPv6 options that client and server exchange. Section numbers are RFC 8415's.
import { viewOf } from "../../base/bytes.ts";
import type { Ipv6 } from "../../ip/address.ts";
import { type Ipv6Prefix, ipv6Prefix } from "../../ip/prefix.ts";
import { type DhcpOption, Fault, joinBytes, parseOptions } from "../options.ts";
import { encodePrefix, OPTION_BR, parsePrefixOption } from "../s46_options.ts";
import {
  type Codec,
  IPV6_ADDRESS,
  ipv6At,
  listOf,
  opaque,
  type OptionCodec,
  TEXT,
  tooShort,
  UINT16,
  UINT32,
  UINT8,
} from "./codec.ts";
import { encodeOptions } from "./v6_message.ts";

/** Section 21.13. */
export const StatusCode = {
  success: 0,
  unspecFail: 1,
  noAddrsAvail: 2,
  noBinding: 3,
  notOnLink: 4,
  useMulticast: 5,
  noPrefixAvail: 6,
} as const;

export interface Status {
  readonly code: number;
  /** The peer's own text. */
  readonly message: string;
}

/** An IA_NA or IA_PD (sections 21.4 and 21.21). Times are in seconds. */
export interface IdentityAssociation {
  readonly iaid: number;
  readonly t1: number;
  readonly t2: number;
  readonly options: readonly DhcpOption[];
}

/** Section 21.22. Lifetimes are in seconds. The options inside it are checked for framing and dropped. */
export interface IaPrefix {
  readonly preferredLifetime: number;
  readonly validLifetime: number;
  readonly prefix: Ipv6Prefix;
}

/** Section 11.1: a type, then 1 to 128 bytes. */
const DUID = opaque(3, 130);
const DUID_UUID = 4;
const ANY_BYTES = opaque(0, 0xffff);
const ADDRESSES = listOf(IPV6_ADDRESS, 16);
const CODES = listOf(UINT16, 2);
const [IAID_BYTES, IA_BYTES, IA_PREFIX_BYTES] = [4, 12, 25];

/** A DUID-UUID (section 11.5), which outlives any network card. The caller stores it. */
export function randomDuid(): Uint8Array {
  return joinBytes([UINT16.encode(DUID_UUID), Uint8Array.fromHex(crypto.randomUUID().replaceAll("-", ""))]);
}

const IA: Codec<IdentityAssociation> = {
  parse(body) {
    if (body.length < IA_BYTES) return tooShort("it", body, IA_BYTES);
    const options = parseOptions(body.subarray(IA_BYTES));
    if (options instanceof Fault) return options;
    const view = viewOf(body);
    return { iaid: view.getUint32(0), t1: view.getUint32(4), t2: view.getUint32(8), options };
  },
  encode: ({ iaid, t1, t2, options }) =>
    joinBytes([...[iaid, t1, t2].map(UINT32.encode), encodeOptions(options)]),
};

export const CLIENT_ID: OptionCodec<Uint8Array> = { code: 1, ...DUID };
export const SERVER_ID: OptionCodec<Uint8Array> = { code: 2, ...DUID };
export const IA_NA: OptionCodec<IdentityAssociation> = { code: 3, ...IA };

/** Section 21.5: it has no times, and here they read as 0. */
export const IA_TA: OptionCodec<IdentityAssociation> = {
  code: 4,
  parse: (body) =>
    body.length < IAID_BYTES ? tooShort("it", body, IAID_BYTES) : IA.parse(
      joinBytes([
        body.subarray(0, IAID_BYTES),
        new Uint8Array(IA_BYTES - IAID_BYTES),
        body.subarray(IAID_BYTES),
      ]),
    ),
  encode: ({ iaid, options }) => joinBytes([UINT32.encode(iaid), encodeOptions(options)]),
};

export const OPTION_REQUEST: OptionCodec<readonly number[]> = { code: 6, ...CODES };
export const PREFERENCE: OptionCodec<number> = { code: 7, ...UINT8 };
/** In hundredths of a second. */
export const ELAPSED_TIME: OptionCodec<number> = { code: 8, ...UINT16 };
export const RELAY_MESSAGE: OptionCodec<Uint8Array> = { code: 9, ...ANY_BYTES };

export const STATUS: OptionCodec<Status> = {
  code: 13,
  parse(body) {
    if (body.length < 2) return tooShort("it", body, 2);
    const message = TEXT.parse(body.subarray(2));
    return message instanceof Fault ? message : { code: viewOf(body).getUint16(0), message };
  },
  encode: ({ code, message }) => joinBytes([UINT16.encode(code), TEXT.encode(message)]),
};

export const RAPID_COMMIT: OptionCodec<true> = {
  code: 14,
  parse: (body) => body.length === 0 || new Fault("bad-length", `it is ${body.length} bytes, not empty`),
  encode: () => new Uint8Array(),
};

export const INTERFACE_ID: OptionCodec<Uint8Array> = { code: 18, ...ANY_BYTES };
/** RFC 3646. */
export const DNS_SERVERS: OptionCodec<readonly Ipv6[]> = { code: 23, ...ADDRESSES };
export const IA_PD: OptionCodec<IdentityAssociation> = { code: 25, ...IA };

export const IA_PREFIX: OptionCodec<IaPrefix> = {
  code: 26,
  parse(body) {
    if (body.length < IA_PREFIX_BYTES) return tooShort("it", body, IA_PREFIX_BYTES);
    if (body[8] > 128) return new Fault("bad-value", `the IPv6 prefix length ${body[8]} is over 128`);
    const options = parseOptions(body.subarray(IA_PREFIX_BYTES));
    if (options instanceof Fault) return options;
    const view = viewOf(body);
    const prefix = ipv6Prefix(ipv6At(body, 9), body[8]);
    return { preferredLifetime: view.getUint32(0), validLifetime: view.getUint32(4), prefix };
  },
  encode: ({ preferredLifetime, validLifetime, prefix }) =>
    joinBytes([
      ...[preferredLifetime, validLifetime].map(UINT32.encode),
      [prefix.length],
      IPV6_ADDRESS.encode(prefix.address),
    ]),
};

export const INFORMATION_REFRESH_TIME: OptionCodec<number> = { code: 32, ...UINT32 };
export const SOL_MAX_RT: OptionCodec<number> = { code: 82, ...UINT32 };
export const INF_MAX_RT: OptionCodec<number> = { code: 83, ...UINT32 };
/** RFC 7341 section 7.1. */
export const DHCPV4_MESSAGE: OptionCodec<Uint8Array> = { code: 87, ...ANY_BYTES };
/** RFC 7341 section 7.2. An empty list means the multicast address. */
export const DHCP4O6_SERVERS: OptionCodec<readonly Ipv6[]> = { code: 88, ...ADDRESSES };
/** Outside any container, in a DHCPv4-response (RFC 8539 section 4.1). */
export const S46_BR: OptionCodec<Ipv6> = { code: OPTION_BR, ...IPV6_ADDRESS };

/** RFC 8026 section 1.3: the codes of the mechanisms' options, most preferred first, and none twice. */
export const S46_PRIORITY: OptionCodec<readonly number[]> = {
  code: 111,
  parse(body) {
    const codes = body.length === 0 ? tooShort("it", body, 2) : CODES.parse(body);
    if (codes instanceof Fault || new Set(codes).size === codes.length) return codes;
    return new Fault("bad-value", "it names a mechanism twice");
  },
  encode: CODES.encode,
};

/** RFC 8539 section 6.1: the prefix that the client should take its tunnel's address from. */
export const S46_BIND_PREFIX: OptionCodec<Ipv6Prefix> = {
  code: 137,
  parse: (body) => parsePrefixOption(body, 128),
  encode: encodePrefix,
};
