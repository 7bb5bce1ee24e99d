// The attributes and error codes of MS-TURN section 2.2.2. Several numbers mean something else in RFC 8656.
import type { Endpoint } from "../../ip/endpoint.ts";
import {
  defineAttribute,
  type Format,
  opaque,
  PLAIN_ADDRESS,
  UINT32,
  utf8,
} from "../../stun/wire/attribute.ts";
import {
  CLASSIC_USERNAME,
  ERROR_CODE,
  type ErrorStatus,
  MESSAGE_INTEGRITY,
  UNKNOWN_ATTRIBUTES,
} from "../../stun/wire/attributes.ts";
import { readUint16, readUint32, writeUint16, writeUint32 } from "../../stun/wire/header.ts";
import { DATA, LIFETIME } from "../wire.ts";

export { CLASSIC_USERNAME as USERNAME, DATA, LIFETIME };

/** The dialect has no other family. */
const IPV4_ADDRESS: Format<Endpoint> = {
  read: (message, at, length) => length === 8 ? PLAIN_ADDRESS.read(message, at, length) : undefined,
  write: PLAIN_ADDRESS.write,
};

/** Section 2.2.2.15: the mask is the start of the transaction ID, whatever that is. */
function masked(message: Uint8Array, { address, port }: Endpoint): Endpoint {
  return { address: (Number(address) ^ readUint32(message, 4)) >>> 0, port: port ^ readUint16(message, 4) };
}

export const LONGEST_REALM = 128;
const LONGEST_NONCE = 128;

/** The relayed address. */
export const MAPPED_ADDRESS = defineAttribute(0x0001, "Mapped Address", IPV4_ADDRESS);
export const ALTERNATE_SERVER = defineAttribute(0x000e, "Alternate Server", IPV4_ADDRESS);
export const MAGIC_COOKIE = defineAttribute(0x000f, "Magic Cookie", UINT32);
/** In kilobits a second. */
export const BANDWIDTH = defineAttribute(0x0010, "Bandwidth", UINT32);
export const DESTINATION_ADDRESS = defineAttribute(0x0011, "Destination Address", IPV4_ADDRESS);
export const REMOTE_ADDRESS = defineAttribute(0x0012, "Remote Address", IPV4_ADDRESS);
export const REALM = defineAttribute(0x0015, "Realm", utf8(LONGEST_REALM));
export const VERSION = defineAttribute(0x8008, "MS-Version", UINT32);

export const NONCE = defineAttribute<Uint8Array>(0x0014, "Nonce", {
  ...opaque(),
  read: (message, at, length) => length <= LONGEST_NONCE ? message.subarray(at, at + length) : undefined,
});

export const XOR_MAPPED_ADDRESS = defineAttribute<Endpoint>(0x8020, "XOR Mapped Address", {
  read(message, at, length) {
    const endpoint = IPV4_ADDRESS.read(message, at, length);
    return endpoint && masked(message, endpoint);
  },
  write: (message, at, endpoint) => IPV4_ADDRESS.write(message, at, masked(message, endpoint)),
});

export const CONNECTION_ID_BYTES = 20;

export interface Sequence {
  readonly connectionId: Uint8Array;
  readonly number: number;
}

export const SEQUENCE_NUMBER = defineAttribute<Sequence>(0x8050, "MS-Sequence Number", {
  read(message, at, length) {
    if (length !== CONNECTION_ID_BYTES + 4) return undefined;
    const end = at + CONNECTION_ID_BYTES;
    return { connectionId: message.subarray(at, end), number: readUint32(message, end) };
  },
  write(message, at, { connectionId, number }) {
    message.set(connectionId, at);
    writeUint32(message, at + CONNECTION_ID_BYTES, number);
    return CONNECTION_ID_BYTES + 4;
  },
});

export const StreamType = { audio: 1, video: 2, supplementalVideo: 3, data: 4 } as const;
export const Delivery = { bestEffort: 0, reliable: 1 } as const;

/** Other numbers than those above are reserved, not malformed. */
export interface ServiceQuality {
  readonly streamType: number;
  readonly delivery: number;
}

export const SERVICE_QUALITY = defineAttribute<ServiceQuality>(0x8055, "MS-Service Quality", {
  read: (message, at, length) =>
    length === 4 ? { streamType: readUint16(message, at), delivery: readUint16(message, at + 2) } : undefined,
  write(message, at, { streamType, delivery }) {
    writeUint16(message, at, streamType);
    writeUint16(message, at + 2, delivery);
    return 4;
  },
});

/** For `Message.unknownRequired`. */
export const MANDATORY_ATTRIBUTES: ReadonlySet<number> = new Set([
  MAPPED_ADDRESS,
  CLASSIC_USERNAME,
  MESSAGE_INTEGRITY,
  ERROR_CODE,
  UNKNOWN_ATTRIBUTES,
  LIFETIME,
  ALTERNATE_SERVER,
  MAGIC_COOKIE,
  BANDWIDTH,
  DESTINATION_ADDRESS,
  REMOTE_ADDRESS,
  DATA,
  NONCE,
  REALM,
].map(({ type }) => type));

// Section 3.1.12. Its other codes are STUN's.
export const UNAUTHORIZED: ErrorStatus = { code: 401, reason: "Unauthorized" };
export const MISSING_REALM: ErrorStatus = { code: 434, reason: "Missing Realm" };
export const MISSING_NONCE: ErrorStatus = { code: 435, reason: "Missing Nonce" };
export const UNKNOWN_USER: ErrorStatus = { code: 436, reason: "Unknown User" };
