// The options of RFC 7652 sections 5.3 to 5.11.
import type { Codec } from "./options.ts";

type NumberType = "NONCE" | "PRF" | "MAC_ALGORITHM" | "SESSION_LIFETIME" | "RECEIVED_PAK";
type BytesType = "EAP_PAYLOAD" | "ID_INDICATOR";
type NumberOption<Type> = Type extends NumberType ? { readonly type: Type; readonly value: number } : never;
type BytesOption<Type> = Type extends BytesType ? { readonly type: Type; readonly data: Uint8Array } : never;

export interface CommonTag {
  readonly type: "AUTHENTICATION_TAG";
  readonly sessionId: number;
  readonly sequence: number;
  readonly keyId: number;
  readonly mac: Uint8Array;
}

export interface PaTag {
  readonly type: "PA_AUTHENTICATION_TAG";
  readonly keyId: number;
  readonly mac: Uint8Array;
}

export type AuthOption = NumberOption<NumberType> | BytesOption<BytesType> | CommonTag | PaTag;

function bytesFrom(data: DataView, at: number): Uint8Array {
  return new Uint8Array(data.buffer, data.byteOffset + at, data.byteLength - at);
}

function numberCodec<Type extends NumberType>(
  type: Type,
  code: number,
): Codec<{ type: Type; value: number }> {
  return {
    code,
    length: 4,
    read: (data) => ({ type, value: data.getUint32(0) }),
    write: (data, { value }) => data.setUint32(0, value),
  };
}

function bytesCodec<Type extends BytesType>(
  type: Type,
  code: number,
): Codec<{ type: Type; data: Uint8Array }> {
  return {
    code,
    length: 0,
    tail: ({ data }) => data,
    read: (data) => ({ type, data: bytesFrom(data, 0) }),
    write() {},
  };
}

export const AUTH_CODECS: { [Type in AuthOption["type"]]: Codec<Extract<AuthOption, { type: Type }>> } = {
  NONCE: numberCodec("NONCE", 4),
  AUTHENTICATION_TAG: {
    code: 5,
    length: 12,
    tail: ({ mac }) => mac,
    read: (data) => ({
      type: "AUTHENTICATION_TAG",
      sessionId: data.getUint32(0),
      sequence: data.getUint32(4),
      keyId: data.getUint32(8),
      mac: bytesFrom(data, 12),
    }),
    write(data, tag) {
      data.setUint32(0, tag.sessionId);
      data.setUint32(4, tag.sequence);
      data.setUint32(8, tag.keyId);
    },
  },
  PA_AUTHENTICATION_TAG: {
    code: 6,
    length: 4,
    tail: ({ mac }) => mac,
    read: (data) => ({ type: "PA_AUTHENTICATION_TAG", keyId: data.getUint32(0), mac: bytesFrom(data, 4) }),
    write: (data, { keyId }) => data.setUint32(0, keyId),
  },
  EAP_PAYLOAD: bytesCodec("EAP_PAYLOAD", 7),
  PRF: numberCodec("PRF", 8),
  MAC_ALGORITHM: numberCodec("MAC_ALGORITHM", 9),
  SESSION_LIFETIME: numberCodec("SESSION_LIFETIME", 10),
  RECEIVED_PAK: numberCodec("RECEIVED_PAK", 11),
  ID_INDICATOR: bytesCodec("ID_INDICATOR", 12),
};
