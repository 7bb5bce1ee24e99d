// The DHCPv4 options of a lease over DHCPv6 (RFC 2132 section 9). Times are in seconds.
import type { Ipv4, Ipv6 } from "../../ip/address.ts";
import type { PortSet } from "../../map/port_set.ts";
import { joinBytes } from "../options.ts";
import { encodePortParams, OPTION_V4_PORTPARAMS, parsePortParams } from "../port_params.ts";
import { IPV6_ADDRESS, listOf, opaque, type OptionCodec, TEXT, UINT32, UINT8 } from "./codec.ts";

export const V4Type = {
  discover: 1,
  offer: 2,
  request: 3,
  decline: 4,
  ack: 5,
  nak: 6,
  release: 7,
  inform: 8,
} as const;

export const REQUESTED_ADDRESS: OptionCodec<Ipv4> = { code: 50, ...UINT32 };
export const LEASE_TIME: OptionCodec<number> = { code: 51, ...UINT32 };
export const MESSAGE_TYPE: OptionCodec<number> = { code: 53, ...UINT8 };
export const SERVER_IDENTIFIER: OptionCodec<Ipv4> = { code: 54, ...UINT32 };
export const PARAMETER_REQUESTS: OptionCodec<readonly number[]> = { code: 55, ...listOf(UINT8, 1) };
export const ERROR_MESSAGE: OptionCodec<string> = { code: 56, ...TEXT };
export const RENEWAL_TIME: OptionCodec<number> = { code: 58, ...UINT32 };
export const REBINDING_TIME: OptionCodec<number> = { code: 59, ...UINT32 };
export const CLIENT_IDENTIFIER: OptionCodec<Uint8Array> = { code: 61, ...opaque(2, 255) };
/** RFC 8539 section 6.2: the client's end of the tunnel. */
export const SOFTWIRE_SOURCE: OptionCodec<Ipv6> = { code: 109, ...IPV6_ADDRESS };
/** RFC 7618 section 9. */
export const PORT_PARAMS: OptionCodec<PortSet> = {
  code: OPTION_V4_PORTPARAMS,
  parse: parsePortParams,
  encode: encodePortParams,
};

const NODE_SPECIFIC = 255;

/** RFC 4361 section 6.1: a client identifier made of the DHCPv6 client's own. */
export function nodeSpecificIdentifier(iaid: number, duid: Uint8Array): Uint8Array {
  return joinBytes([[NODE_SPECIFIC], UINT32.encode(iaid), duid]);
}
