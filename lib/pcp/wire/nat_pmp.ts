// NAT-PMP (RFC 6886 section 3). Results are PCP's here, and are translated on the wire.
import { viewOf } from "../../base/bytes.ts";
import type { Ipv4 } from "../../ip/address.ts";
import { TCP, UDP } from "../../ip/protocol.ts";
import { NAT_PMP_VERSION, RESPONSE_BIT } from "./constants.ts";
import type { Dropped } from "./message.ts";
import { RESULT } from "./results.ts";

export interface NatPmpMapping {
  readonly opcode: "MAP";
  readonly protocol: typeof TCP | typeof UDP;
  readonly internalPort: number;
  readonly externalPort: number;
  readonly lifetime: number;
}

export type NatPmpRequest = { readonly opcode: "ADDRESS" } | NatPmpMapping;

export type NatPmpResponse =
  & { readonly result: number; readonly epoch: number }
  & ({ readonly opcode: "ADDRESS"; readonly externalAddress: Ipv4 } | NatPmpMapping);

const [ADDRESS, MAP_UDP, MAP_TCP] = [0, 1, 2];

/** PCP's result for each of NAT-PMP's (section 3.5). */
const RESULTS: readonly number[] = [
  RESULT.SUCCESS,
  RESULT.UNSUPP_VERSION,
  RESULT.NOT_AUTHORIZED,
  RESULT.NETWORK_FAILURE,
  RESULT.NO_RESOURCES,
  RESULT.UNSUPP_OPCODE,
];

function wireResult(result: number): number {
  const isShortage = result === RESULT.USER_EX_QUOTA || result === RESULT.CANNOT_PROVIDE_EXTERNAL;
  const nearest = isShortage ? RESULT.NO_RESOURCES : RESULT.NOT_AUTHORIZED;
  return RESULTS.indexOf(RESULTS.includes(result) ? result : nearest);
}

export function isNatPmp(bytes: Uint8Array): boolean {
  return bytes[0] === NAT_PMP_VERSION;
}

export type ParsedNatPmpRequest =
  | Dropped
  /** To be answered with `encodeNatPmpUnsupportedOpcode`. */
  | { readonly kind: "unsupported-opcode" }
  | { readonly kind: "request"; readonly request: NatPmpRequest };

export function parseNatPmpRequest(bytes: Uint8Array): ParsedNatPmpRequest {
  if (bytes.length < 2) return { kind: "drop", reason: "too-short" };
  if (!isNatPmp(bytes)) return { kind: "drop", reason: "malformed" };
  if (bytes[1] & RESPONSE_BIT) return { kind: "drop", reason: "wrong-direction" };
  if (bytes[1] === ADDRESS) return { kind: "request", request: { opcode: "ADDRESS" } };
  if (bytes[1] > MAP_TCP) return { kind: "unsupported-opcode" };
  if (bytes.length < 12) return { kind: "drop", reason: "too-short" };
  return { kind: "request", request: readMapping(bytes, 4) };
}

export function encodeNatPmpRequest(request: NatPmpRequest): Uint8Array {
  return request.opcode === "ADDRESS" ? Uint8Array.of(NAT_PMP_VERSION, ADDRESS) : encodeMapping(request, 4);
}

export type ParsedNatPmpResponse =
  | Dropped
  /** The answer of a server without PCP to a PCP request. */
  | { readonly kind: "unsupported-version" }
  | { readonly kind: "response"; readonly response: NatPmpResponse };

export function parseNatPmpResponse(bytes: Uint8Array): ParsedNatPmpResponse {
  if (bytes.length < 4) return { kind: "drop", reason: "too-short" };
  if (!isNatPmp(bytes)) return { kind: "drop", reason: "malformed" };
  const view = viewOf(bytes);
  // Section 3.5: an unknown result is an error too.
  const result = RESULTS.at(view.getUint16(2)) ?? RESULT.NOT_AUTHORIZED;
  // The RFC draws this answer without the response bit, and servers differ.
  if (result === RESULT.UNSUPP_VERSION) return { kind: "unsupported-version" };
  if (!(bytes[1] & RESPONSE_BIT)) return { kind: "drop", reason: "wrong-direction" };
  const opcode = bytes[1] & ~RESPONSE_BIT;
  if (opcode > MAP_TCP) return { kind: "drop", reason: "malformed" };
  if (bytes.length < (opcode === ADDRESS ? 12 : 16)) return { kind: "drop", reason: "too-short" };
  const body = opcode === ADDRESS
    ? { opcode: "ADDRESS" as const, externalAddress: view.getUint32(8) }
    : readMapping(bytes, 8);
  return { kind: "response", response: { ...body, result, epoch: view.getUint32(4) } };
}

/** A result that NAT-PMP lacks becomes the nearest it has. */
export function encodeNatPmpResponse(response: NatPmpResponse): Uint8Array {
  const bytes = response.opcode === "ADDRESS" ? new Uint8Array(12) : encodeMapping(response, 8);
  const view = viewOf(bytes);
  bytes[1] |= RESPONSE_BIT;
  view.setUint16(2, wireResult(response.result));
  view.setUint32(4, response.epoch);
  if (response.opcode === "ADDRESS") view.setUint32(8, response.externalAddress);
  return bytes;
}

/** Section 3.5: the whole request comes back, with the response bit and the result. */
export function encodeNatPmpUnsupportedOpcode(request: Uint8Array): Uint8Array {
  const bytes = new Uint8Array(Math.max(4, request.length));
  bytes.set(request);
  bytes.set([request[1] | RESPONSE_BIT, 0, wireResult(RESULT.UNSUPP_OPCODE)], 1);
  return bytes;
}

function readMapping(bytes: Uint8Array, at: number): NatPmpMapping {
  const view = viewOf(bytes);
  return {
    opcode: "MAP",
    protocol: (bytes[1] & ~RESPONSE_BIT) === MAP_UDP ? UDP : TCP,
    internalPort: view.getUint16(at),
    externalPort: view.getUint16(at + 2),
    lifetime: view.getUint32(at + 4),
  };
}

function encodeMapping(mapping: NatPmpMapping, at: number): Uint8Array {
  const bytes = new Uint8Array(at + 8);
  const view = viewOf(bytes);
  bytes[1] = mapping.protocol === UDP ? MAP_UDP : MAP_TCP;
  view.setUint16(at, mapping.internalPort);
  view.setUint16(at + 2, mapping.externalPort);
  view.setUint32(at + 4, mapping.lifetime);
  return bytes;
}
