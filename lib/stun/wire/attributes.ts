// The attributes of RFC 8489 section 14, RFC 3489 section 11.2 and RFC 5780 section 7.
import {
  type Attribute,
  defineAttribute,
  type Format,
  opaque,
  PLAIN_ADDRESS,
  UINT32,
  utf8,
  XOR_ADDRESS,
} from "./attribute.ts";
import { isClassic, padded, readUint16, writeUint16 } from "./header.ts";

/** What a receiver must be able to read (RFC 8489 section 14.3). */
const TEXT = utf8(763);
const lenientDecoder = new TextDecoder();

/** Text for people, so bad UTF-8 does not void it. RFC 3489 has no padding, and fills up with spaces. */
const PHRASE: Format<string> = {
  read: (message, at, length) =>
    lenientDecoder.decode(message.subarray(at, at + Math.min(length, 763))).replace(/[\0 ]+$/, ""),
  write(message, at, value) {
    const length = TEXT.write(message, at, value);
    if (!isClassic(message)) return length;
    message.fill(0x20, at + length, at + padded(length));
    return padded(length);
  },
};

export const MAPPED_ADDRESS = defineAttribute(0x0001, "MAPPED-ADDRESS", PLAIN_ADDRESS);
export const USERNAME = defineAttribute(0x0006, "USERNAME", TEXT);
export const MESSAGE_INTEGRITY = defineAttribute(0x0008, "MESSAGE-INTEGRITY", opaque(20));
export const REALM = defineAttribute(0x0014, "REALM", TEXT);
export const NONCE = defineAttribute(0x0015, "NONCE", TEXT);
export const MESSAGE_INTEGRITY_SHA256 = defineAttribute(0x001c, "MESSAGE-INTEGRITY-SHA256", opaque(32));
export const USERHASH = defineAttribute(0x001e, "USERHASH", opaque(32));
export const XOR_MAPPED_ADDRESS = defineAttribute(0x0020, "XOR-MAPPED-ADDRESS", XOR_ADDRESS);
export const ALTERNATE_DOMAIN = defineAttribute(0x8003, "ALTERNATE-DOMAIN", utf8(255));
export const SOFTWARE = defineAttribute(0x8022, "SOFTWARE", PHRASE);
export const ALTERNATE_SERVER = defineAttribute(0x8023, "ALTERNATE-SERVER", PLAIN_ADDRESS);
export const FINGERPRINT = defineAttribute(0x8028, "FINGERPRINT", UINT32);

export interface ErrorStatus {
  readonly code: number;
  readonly reason: string;
}

export const ERROR_CODE = defineAttribute<ErrorStatus>(0x0009, "ERROR-CODE", {
  read(message, at, length) {
    const [hundreds, rest] = [message[at + 2] & 7, message[at + 3]];
    if (length < 4 || hundreds < (isClassic(message) ? 1 : 3) || hundreds > 6 || rest > 99) return undefined;
    return { code: hundreds * 100 + rest, reason: PHRASE.read(message, at + 4, length - 4) ?? "" };
  },
  write(message, at, { code, reason }) {
    message[at + 2] = code / 100;
    message[at + 3] = code % 100;
    return 4 + PHRASE.write(message, at + 4, reason);
  },
});

export const UNKNOWN_ATTRIBUTES = defineAttribute<readonly number[]>(0x000a, "UNKNOWN-ATTRIBUTES", {
  read(message, at, length) {
    if (length % 2 !== 0) return undefined;
    return [
      ...new Set(Array.from({ length: length / 2 }, (_, index) => readUint16(message, at + index * 2))),
    ];
  },
  write(message, at, types) {
    // RFC 3489 section 11.2.10 repeats a type where RFC 8489 pads.
    const listed = isClassic(message) && types.length % 2 === 1 ? [...types, types[0]] : types;
    listed.forEach((type, index) => writeUint16(message, at + index * 2, type));
    return listed.length * 2;
  },
});

export interface AlgorithmEntry {
  /** Its number in the registry (RFC 8489 section 18.5). */
  readonly algorithm: number;
  readonly parameters: Uint8Array;
}

/** A client must send the list back, so it has to fit in a request. */
const LONGEST_OFFER = 1024;

export const PASSWORD_ALGORITHMS = defineAttribute<readonly AlgorithmEntry[]>(0x8002, "PASSWORD-ALGORITHMS", {
  read(message, at, length) {
    if (length > LONGEST_OFFER) return undefined;
    const entries: AlgorithmEntry[] = [];
    for (const end = at + length; at < end;) {
      const parametersEnd = at + 4 + readUint16(message, at + 2);
      if (parametersEnd > end) return undefined;
      entries.push({
        algorithm: readUint16(message, at),
        parameters: Uint8Array.from(message.subarray(at + 4, parametersEnd)),
      });
      at = padded(parametersEnd);
    }
    return entries;
  },
  write(message, at, entries) {
    let end = at;
    for (const { algorithm, parameters } of entries) {
      writeUint16(message, end, algorithm);
      writeUint16(message, end + 2, parameters.length);
      message.set(parameters, end + 4);
      end += 4 + padded(parameters.length);
    }
    return end - at;
  },
});

export const PASSWORD_ALGORITHM = defineAttribute<AlgorithmEntry>(0x001d, "PASSWORD-ALGORITHM", {
  read(message, at, length) {
    const entries = PASSWORD_ALGORITHMS.read(message, at, length);
    return entries?.length === 1 ? entries[0] : undefined;
  },
  write: (message, at, entry) => PASSWORD_ALGORITHMS.write(message, at, [entry]),
});

export const RESPONSE_ADDRESS = defineAttribute(0x0002, "RESPONSE-ADDRESS", PLAIN_ADDRESS);
export const SOURCE_ADDRESS = defineAttribute(0x0004, "SOURCE-ADDRESS", PLAIN_ADDRESS);
export const CHANGED_ADDRESS = defineAttribute(0x0005, "CHANGED-ADDRESS", PLAIN_ADDRESS);
/** In RFC 3489 a username is bytes, not text. */
export const CLASSIC_USERNAME = defineAttribute(0x0006, "USERNAME", opaque());
export const PASSWORD = defineAttribute(0x0007, "PASSWORD", opaque());
export const REFLECTED_FROM = defineAttribute(0x000b, "REFLECTED-FROM", PLAIN_ADDRESS);
/** The number that XOR-MAPPED-ADDRESS had in drafts, which servers of that time still send. */
export const DRAFT_XOR_MAPPED_ADDRESS = defineAttribute(0x8020, "XOR-MAPPED-ADDRESS", XOR_ADDRESS);

/** What the server is asked to answer from instead. */
export interface Change {
  readonly address: boolean;
  readonly port: boolean;
}

export const CHANGE_REQUEST = defineAttribute<Change>(0x0003, "CHANGE-REQUEST", {
  read: (message, at, length) =>
    length === 4 ? { address: (message[at + 3] & 4) !== 0, port: (message[at + 3] & 2) !== 0 } : undefined,
  write: (message, at, { address, port }) => UINT32.write(message, at, (address ? 4 : 0) | (port ? 2 : 0)),
});

/** Its value is its length. */
export const PADDING = defineAttribute<number>(0x0026, "PADDING", {
  read: (_, __, length) => length,
  write: (_, __, length) => length,
});

export const RESPONSE_PORT = defineAttribute<number>(0x0027, "RESPONSE-PORT", {
  read: (message, at, length) => length === 2 || length === 4 ? readUint16(message, at) : undefined,
  write: (message, at, port) => UINT32.write(message, at, port << 16),
});

export const RESPONSE_ORIGIN = defineAttribute(0x802b, "RESPONSE-ORIGIN", PLAIN_ADDRESS);
export const OTHER_ADDRESS = defineAttribute(0x802c, "OTHER-ADDRESS", PLAIN_ADDRESS);

/** The types of these attributes and of RFC 8489's own, for `Message.unknownRequired`. */
export function understood(...attributes: readonly Attribute<unknown>[]): ReadonlySet<number> {
  const own = [
    MAPPED_ADDRESS,
    USERNAME,
    MESSAGE_INTEGRITY,
    ERROR_CODE,
    UNKNOWN_ATTRIBUTES,
    REALM,
    NONCE,
    MESSAGE_INTEGRITY_SHA256,
    PASSWORD_ALGORITHM,
    USERHASH,
    XOR_MAPPED_ADDRESS,
  ];
  return new Set([...own, ...attributes].map(({ type }) => type));
}
