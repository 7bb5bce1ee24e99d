// What follows the header, alike in requests and responses. A new opcode is a member of the union and a codec.
import { viewOf } from "../../base/bytes.ts";
import type { Address } from "../../ip/endpoint.ts";
import { NONCE_BYTES } from "./constants.ts";
import { copyOf, readAddress, writeAddress } from "./fields.ts";

/** The external port and address are a suggestion in a request, and what was assigned in a response. */
export interface MappingFields {
  readonly nonce: Uint8Array;
  readonly protocol: number;
  readonly internalPort: number;
  readonly externalPort: number;
  /** "No preference" is 0 for IPv4 and 0n for IPv6. */
  readonly externalAddress: Address;
}

/** RFC 6887 section 11.1. */
export interface MapBody extends MappingFields {
  readonly opcode: "MAP";
}

/** RFC 6887 section 12.1. */
export interface PeerBody extends MappingFields {
  readonly opcode: "PEER";
  readonly remotePort: number;
  readonly remoteAddress: Address;
}

/** RFC 7652 section 5.2. */
export interface AuthenticationBody {
  readonly opcode: "AUTHENTICATION";
  readonly sessionId: number;
  readonly sequence: number;
}

export type CommonBody = { readonly opcode: "ANNOUNCE" } | MapBody | PeerBody;
export type Body = CommonBody | AuthenticationBody;

export interface BodyCodec<Of = Body> {
  readonly code: number;
  readonly length: number;
  read(bytes: Uint8Array): Of;
  write(bytes: Uint8Array, body: Of): void;
}

const CODECS: { [Opcode in Body["opcode"]]: BodyCodec<Extract<Body, { opcode: Opcode }>> } = {
  ANNOUNCE: { code: 0, length: 0, read: () => ({ opcode: "ANNOUNCE" }), write() {} },
  MAP: {
    code: 1,
    length: 36,
    read: (bytes) => ({ opcode: "MAP", ...readMapping(bytes) }),
    write: writeMapping,
  },
  PEER: {
    code: 2,
    length: 56,
    read: (bytes) => ({
      opcode: "PEER",
      ...readMapping(bytes),
      remotePort: viewOf(bytes).getUint16(36),
      remoteAddress: readAddress(viewOf(bytes), 40),
    }),
    write(bytes, body) {
      writeMapping(bytes, body);
      viewOf(bytes).setUint16(36, body.remotePort);
      writeAddress(viewOf(bytes), 40, body.remoteAddress);
    },
  },
  AUTHENTICATION: {
    code: 3,
    length: 8,
    read: (bytes) => ({
      opcode: "AUTHENTICATION",
      sessionId: viewOf(bytes).getUint32(0),
      sequence: viewOf(bytes).getUint32(4),
    }),
    write(bytes, body) {
      viewOf(bytes).setUint32(0, body.sessionId);
      viewOf(bytes).setUint32(4, body.sequence);
    },
  },
};

const BY_CODE = new Map<number, BodyCodec>(Object.values(CODECS).map((codec) => [codec.code, codec]));

export function codecOfCode(code: number): BodyCodec | undefined {
  return BY_CODE.get(code);
}

export function codecOfBody(body: Body): BodyCodec {
  return CODECS[body.opcode];
}

function readMapping(bytes: Uint8Array): MappingFields {
  const view = viewOf(bytes);
  return {
    nonce: copyOf(bytes, 0, NONCE_BYTES),
    protocol: bytes[12],
    internalPort: view.getUint16(16),
    externalPort: view.getUint16(18),
    externalAddress: readAddress(view, 20),
  };
}

function writeMapping(bytes: Uint8Array, fields: MappingFields): void {
  if (fields.nonce.length !== NONCE_BYTES) throw new Error(`a nonce of ${fields.nonce.length} bytes`);
  const view = viewOf(bytes);
  bytes.set(fields.nonce);
  bytes[12] = fields.protocol;
  view.setUint16(16, fields.internalPort);
  view.setUint16(18, fields.externalPort);
  writeAddress(view, 20, fields.externalAddress);
}
