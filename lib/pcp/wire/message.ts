// PCP requests and responses (RFC 6887 section 7).
import { viewOf } from "../../base/bytes.ts";
import type { Address } from "../../ip/endpoint.ts";
import { HEADER_BYTES, MAX_MESSAGE_BYTES, PCP_VERSION, RESPONSE_BIT } from "./constants.ts";
import { padded, readAddress, writeAddress } from "./fields.ts";
import {
  type AuthenticationBody,
  type Body,
  codecOfBody,
  codecOfCode,
  type CommonBody,
  type MapBody,
  type PeerBody,
} from "./opcodes.ts";
import { encodeOption, parseOptions, type PcpOption } from "./options.ts";
import { errorLifetime, RESULT } from "./results.ts";

interface Common {
  /** In seconds. */
  readonly lifetime: number;
  readonly options: readonly PcpOption[];
}

export interface RequestHeader extends Common {
  readonly clientAddress: Address;
}

export interface ResponseHeader extends Common {
  /** One of `RESULT`, or a code defined later. */
  readonly result: number;
  readonly epoch: number;
}

/** RFC 7652 section 5.1: of all requests, only these have a result code. */
export type AuthenticationRequest = RequestHeader & AuthenticationBody & { readonly result: number };
export type PcpRequest = RequestHeader & CommonBody | AuthenticationRequest;
export type MapRequest = RequestHeader & MapBody;
export type PeerRequest = RequestHeader & PeerBody;
export type PcpResponse = ResponseHeader & Body;
export type MapResponse = ResponseHeader & MapBody;
export type PeerResponse = ResponseHeader & PeerBody;

/** A datagram that gets no answer. */
export interface Dropped {
  readonly kind: "drop";
  readonly reason: "too-short" | "wrong-direction" | "malformed";
}

export type ParsedRequest =
  | Dropped
  /** To be answered with `encodeErrorResponse`. */
  | { readonly kind: "refuse"; readonly result: number }
  | { readonly kind: "request"; readonly request: PcpRequest };

/**
 * Makes the checks of RFC 6887 section 8.2 in their order; `checkOptions` comes next. A server that also speaks
 * NAT-PMP asks `isNatPmp` first. Without `source`, the client's address is not compared with it.
 */
export function parseRequest(bytes: Uint8Array, source?: Address): ParsedRequest {
  if (bytes.length < 2) return { kind: "drop", reason: "too-short" };
  if (bytes[1] & RESPONSE_BIT) return { kind: "drop", reason: "wrong-direction" };
  if (bytes[0] !== PCP_VERSION) return { kind: "refuse", result: RESULT.UNSUPP_VERSION };
  if (bytes.length < HEADER_BYTES) return { kind: "drop", reason: "too-short" };
  const codec = codecOfCode(bytes[1]);
  if (!hasValidLength(bytes, codec?.length ?? 0)) return { kind: "refuse", result: RESULT.MALFORMED_REQUEST };
  const view = viewOf(bytes);
  const clientAddress = readAddress(view, 8);
  if (source !== undefined && source !== clientAddress) {
    return { kind: "refuse", result: RESULT.ADDRESS_MISMATCH };
  }
  if (!codec) return { kind: "refuse", result: RESULT.UNSUPP_OPCODE };
  const options = parseOptions(bytes.subarray(HEADER_BYTES + codec.length));
  if (!options) return { kind: "refuse", result: RESULT.MALFORMED_OPTION };
  const body = codec.read(bytes.subarray(HEADER_BYTES));
  const header = { lifetime: view.getUint32(4), clientAddress, options };
  const request = body.opcode === "AUTHENTICATION"
    ? { ...body, ...header, result: bytes[3] }
    : { ...body, ...header };
  return { kind: "request", request };
}

export type ParsedResponse =
  | Dropped
  /** `version` is the one the server offers; 0 is NAT-PMP (RFC 6887 section 9). */
  | { readonly kind: "other-version"; readonly version: number }
  | { readonly kind: "response"; readonly response: PcpResponse };

/** Makes the checks of RFC 6887 section 8.3 in their order. */
export function parseResponse(bytes: Uint8Array): ParsedResponse {
  if (bytes.length < 4) return { kind: "drop", reason: "too-short" };
  if (!(bytes[1] & RESPONSE_BIT)) return { kind: "drop", reason: "wrong-direction" };
  const result = bytes[3];
  if (result === RESULT.UNSUPP_VERSION) return { kind: "other-version", version: bytes[0] };
  const codec = codecOfCode(bytes[1] & ~RESPONSE_BIT);
  if (bytes[0] !== PCP_VERSION || !codec || !hasValidLength(bytes, codec.length)) {
    return { kind: "drop", reason: "malformed" };
  }
  // An error repeats the request, whose options may be the very thing that was wrong.
  const options = parseOptions(bytes.subarray(HEADER_BYTES + codec.length)) ??
    (result === RESULT.SUCCESS ? undefined : []);
  if (!options) return { kind: "drop", reason: "malformed" };
  const view = viewOf(bytes);
  const header = { result, lifetime: view.getUint32(4), epoch: view.getUint32(8), options };
  return { kind: "response", response: { ...codec.read(bytes.subarray(HEADER_BYTES)), ...header } };
}

function hasValidLength({ length }: Uint8Array, bodyLength: number): boolean {
  return length <= MAX_MESSAGE_BYTES && length % 4 === 0 && length >= HEADER_BYTES + bodyLength;
}

export function encodeRequest(request: PcpRequest): Uint8Array {
  const bytes = encodeCommon(request);
  writeAddress(viewOf(bytes), 8, request.clientAddress);
  if (request.opcode === "AUTHENTICATION") bytes[3] = request.result;
  return bytes;
}

export function encodeResponse(response: PcpResponse): Uint8Array {
  const bytes = encodeCommon(response);
  markAsResponse(bytes, response.result, response.epoch);
  return bytes;
}

/** The request's own bytes, turned into a refusal (RFC 6887 section 8.2). */
export function encodeErrorResponse(
  request: Uint8Array,
  result: number,
  epoch: number,
  lifetime: number = errorLifetime(result),
): Uint8Array {
  const copied = request.subarray(0, MAX_MESSAGE_BYTES);
  const bytes = new Uint8Array(Math.max(HEADER_BYTES, padded(copied.length)));
  bytes.set(copied);
  bytes[0] = PCP_VERSION;
  viewOf(bytes).setUint32(4, lifetime);
  markAsResponse(bytes, result, epoch);
  // Section 7.2: only a request that could not be parsed keeps the end of its client address there.
  if (parseRequest(request).kind === "request") bytes.fill(0, 12, HEADER_BYTES);
  return bytes;
}

function markAsResponse(bytes: Uint8Array, result: number, epoch: number): void {
  bytes.set([bytes[1] | RESPONSE_BIT, 0, result], 1);
  viewOf(bytes).setUint32(8, epoch);
}

function encodeCommon(message: Common & Body): Uint8Array {
  const codec = codecOfBody(message);
  const options = message.options.map(encodeOption);
  let at = HEADER_BYTES + codec.length;
  const bytes = new Uint8Array(options.reduce((sum, option) => sum + option.length, at));
  bytes.set([PCP_VERSION, codec.code]);
  viewOf(bytes).setUint32(4, message.lifetime);
  codec.write(bytes.subarray(HEADER_BYTES), message);
  for (const option of options) {
    bytes.set(option, at);
    at += option.length;
  }
  return bytes;
}
