// What TURN adds to STUN: RFC 8656 sections 12.4 and 17 to 19, and RFC 6062 section 6.
import type { Family } from "../ip/endpoint.ts";
import { defineAttribute, FLAG, type Format, opaque, UINT32, XOR_ADDRESS } from "../stun/wire/attribute.ts";
import { ERROR_CODE, type ErrorStatus, understood } from "../stun/wire/attributes.ts";
import { status } from "../stun/wire/error_codes.ts";
import { NEED_MORE, stunFrameLength } from "../stun/wire/framing.ts";
import { padded, readUint16, readUint32, writeUint16, writeUint32 } from "../stun/wire/header.ts";

export const Method = {
  allocate: 0x003,
  refresh: 0x004,
  send: 0x006,
  data: 0x007,
  createPermission: 0x008,
  channelBind: 0x009,
  connect: 0x00a,
  connectionBind: 0x00b,
  connectionAttempt: 0x00c,
} as const;

/** A value in the first bytes of a word whose other bytes are reserved. */
function leading(bytes: 1 | 2): Format<number> {
  const shift = 32 - bytes * 8;
  return {
    read: (message, at, length) => length === 4 ? readUint32(message, at) >>> shift : undefined,
    write: (message, at, value) => UINT32.write(message, at, value << shift),
  };
}

/** How a family is numbered on the wire. */
export const FAMILY_CODES = { 4: 1, 6: 2 } as const;

export function familyOfCode(code: number | undefined): Family | undefined {
  return code === FAMILY_CODES[4] ? 4 : code === FAMILY_CODES[6] ? 6 : undefined;
}

export const CHANNEL_NUMBER = defineAttribute(0x000c, "CHANNEL-NUMBER", leading(2));
export const LIFETIME = defineAttribute(0x000d, "LIFETIME", UINT32);
export const XOR_PEER_ADDRESS = defineAttribute(0x0012, "XOR-PEER-ADDRESS", XOR_ADDRESS);
export const DATA = defineAttribute(0x0013, "DATA", opaque());
export const XOR_RELAYED_ADDRESS = defineAttribute(0x0016, "XOR-RELAYED-ADDRESS", XOR_ADDRESS);
export const REQUESTED_ADDRESS_FAMILY = defineAttribute(0x0017, "REQUESTED-ADDRESS-FAMILY", leading(1));
export const REQUESTED_TRANSPORT = defineAttribute(0x0019, "REQUESTED-TRANSPORT", leading(1));
export const DONT_FRAGMENT = defineAttribute(0x001a, "DONT-FRAGMENT", FLAG);
export const RESERVATION_TOKEN = defineAttribute(0x0022, "RESERVATION-TOKEN", opaque(8));
export const CONNECTION_ID = defineAttribute(0x002a, "CONNECTION-ID", UINT32);
export const ADDITIONAL_ADDRESS_FAMILY = defineAttribute(0x8000, "ADDITIONAL-ADDRESS-FAMILY", leading(1));
/** The number it had in a draft, which coturn's clients still send. */
export const DRAFT_ADDITIONAL_ADDRESS_FAMILY = defineAttribute(
  0x8032,
  "ADDITIONAL-ADDRESS-FAMILY",
  leading(1),
);

/** Its value is the R bit: whether to reserve the next port too. Some clients count the padding as length. */
export const EVEN_PORT = defineAttribute<boolean>(0x0018, "EVEN-PORT", {
  read: (message, at, length) => length === 1 || length === 4 ? message[at] >= 0x80 : undefined,
  write(message, at, reserveNext) {
    message[at] = reserveNext ? 0x80 : 0;
    return 1;
  },
});

export interface AddressError extends ErrorStatus {
  readonly family: Family;
}

export const ADDRESS_ERROR_CODE = defineAttribute<AddressError>(0x8001, "ADDRESS-ERROR-CODE", {
  read(message, at, length) {
    const [status, family] = [ERROR_CODE.read(message, at, length), familyOfCode(message[at])];
    return status && family && { ...status, family };
  },
  write(message, at, value) {
    message[at] = FAMILY_CODES[value.family];
    return ERROR_CODE.write(message, at, value);
  },
});

/** An ICMP or ICMPv6 error, by the family of the peer. */
export interface IcmpReport {
  readonly type: number;
  readonly code: number;
  /** For "fragmentation needed" and "packet too big"; otherwise 0. */
  readonly mtu: number;
}

/** Type and code are 8 bits each (erratum 8901). */
export const ICMP = defineAttribute<IcmpReport>(0x8004, "ICMP", {
  read: (message, at, length) =>
    length === 8
      ? { type: message[at + 2], code: message[at + 3], mtu: readUint32(message, at + 4) }
      : undefined,
  write(message, at, { type, code, mtu }) {
    writeUint16(message, at + 2, (type << 8) | code);
    writeUint32(message, at + 4, mtu);
    return 8;
  },
});

const ALWAYS_KNOWN = [
  CHANNEL_NUMBER,
  LIFETIME,
  XOR_PEER_ADDRESS,
  DATA,
  XOR_RELAYED_ADDRESS,
  REQUESTED_ADDRESS_FAMILY,
  EVEN_PORT,
  REQUESTED_TRANSPORT,
  RESERVATION_TOKEN,
  CONNECTION_ID,
];

export const TURN_ATTRIBUTES: ReadonlySet<number> = understood(...ALWAYS_KNOWN, DONT_FRAGMENT);
/** Section 7.2: a server that cannot set DF treats the attribute as unknown. */
export const WITHOUT_DONT_FRAGMENT: ReadonlySet<number> = understood(...ALWAYS_KNOWN);

export const FORBIDDEN = status(403, "Forbidden");
export const ALLOCATION_MISMATCH = status(437, "Allocation Mismatch");
export const FAMILY_NOT_SUPPORTED = status(440, "Address Family not Supported");
export const WRONG_CREDENTIALS = status(441, "Wrong Credentials");
export const UNSUPPORTED_TRANSPORT = status(442, "Unsupported Transport Protocol");
export const PEER_FAMILY_MISMATCH = status(443, "Peer Address Family Mismatch");
export const CONNECTION_EXISTS = status(446, "Connection Already Exists");
export const CONNECTION_FAILURE = status(447, "Connection Timeout or Failure");
export const QUOTA_REACHED = status(486, "Allocation Quota Reached");
export const INSUFFICIENT_CAPACITY = status(508, "Insufficient Capacity");

/** Leaves room for a Send or Data indication round it in one UDP datagram. */
export const LONGEST_DATA = 65_440;

export const CHANNEL_HEADER = 4;
export const FIRST_CHANNEL = 0x4000;
export const LAST_CHANNEL = 0x4fff;
/** RFC 5766 allowed numbers up to here, and its clients still use them. */
export const LAST_LEGACY_CHANNEL = 0x7fff;

export function isChannelData(frame: Uint8Array): boolean {
  return frame[0] >> 6 === 1;
}

/** The data of a ChannelData message, or undefined if it is shorter than it says. */
export function channelPayload(frame: Uint8Array): Uint8Array | undefined {
  const end = CHANNEL_HEADER + readUint16(frame, 2);
  return frame.length >= end ? frame.subarray(CHANNEL_HEADER, end) : undefined;
}

/** Section 12.5: on a stream the message is padded, with zeros, to a multiple of four bytes. */
export function encodeChannelData(channel: number, data: Uint8Array, isPadded: boolean): Uint8Array {
  const frame = new Uint8Array(CHANNEL_HEADER + (isPadded ? padded(data.length) : data.length));
  writeUint32(frame, 0, (channel << 16) | data.length);
  frame.set(data, CHANNEL_HEADER);
  return frame;
}

export function turnFrameLength(bytes: Uint8Array): number {
  if (!isChannelData(bytes)) return stunFrameLength(bytes);
  return bytes.length < CHANNEL_HEADER ? NEED_MORE : CHANNEL_HEADER + padded(readUint16(bytes, 2));
}

/** Lifetimes in seconds (sections 6, 9 and 12). */
export const DEFAULT_LIFETIME = 600;
export const PERMISSION_LIFETIME = 300;
export const CHANNEL_LIFETIME = 600;
