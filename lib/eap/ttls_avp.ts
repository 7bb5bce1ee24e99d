// What travels inside the tunnel: AVPs (RFC 5281 section 10), and PAP in them (section 11.2.5).
import { Buffer } from "node:buffer";
import { viewOf } from "../base/bytes.ts";

const HAS_VENDOR = 0x80;
const MANDATORY = 0x40;
const HEADER_BYTES = 8;
const USER_NAME = 1;
const USER_PASSWORD = 2;

export interface Avp {
  readonly code: number;
  /** Zero for the codes of RADIUS and Diameter themselves. */
  readonly vendor: number;
  readonly mandatory: boolean;
  readonly data: Uint8Array;
}

const roundUp = (length: number, unit: number): number => Math.ceil(length / unit) * unit;

export function encodeAvps(avps: readonly Avp[]): Uint8Array {
  return Buffer.concat(avps.map(({ code, vendor, mandatory, data }) => {
    const start = vendor ? HEADER_BYTES + 4 : HEADER_BYTES;
    const bytes = Buffer.alloc(roundUp(start + data.length, 4));
    bytes.writeUInt32BE(code);
    bytes[4] = (vendor ? HAS_VENDOR : 0) | (mandatory ? MANDATORY : 0);
    bytes.writeUIntBE(start + data.length, 5, 3);
    if (vendor) bytes.writeUInt32BE(vendor, HEADER_BYTES);
    bytes.set(data, start);
    return bytes;
  }));
}

/** Undefined if they are malformed. The last one may lack its padding. */
export function decodeAvps(bytes: Uint8Array): Avp[] | undefined {
  const view = viewOf(bytes);
  const avps: Avp[] = [];
  for (let at = 0; at < bytes.length;) {
    if (at + HEADER_BYTES > bytes.length) return undefined;
    const [flags, length] = [bytes[at + 4], view.getUint32(at + 4) & 0xffffff];
    const start = flags & HAS_VENDOR ? HEADER_BYTES + 4 : HEADER_BYTES;
    if (length < start || at + length > bytes.length) return undefined;
    avps.push({
      code: view.getUint32(at),
      vendor: flags & HAS_VENDOR ? view.getUint32(at + HEADER_BYTES) : 0,
      mandatory: (flags & MANDATORY) !== 0,
      data: bytes.subarray(at + start, at + length),
    });
    at += roundUp(length, 4);
  }
  return avps;
}

export function encodePap(user: string, password: string): Uint8Array {
  // Zeros up to a multiple of 16 bytes hide the password's length.
  const padded = Buffer.alloc(roundUp(Buffer.byteLength(password) || 1, 16));
  padded.write(password);
  return encodeAvps([
    { code: USER_NAME, vendor: 0, mandatory: true, data: Buffer.from(user) },
    { code: USER_PASSWORD, vendor: 0, mandatory: true, data: padded },
  ]);
}

/** Undefined unless there is one name, one password, and nothing else that is mandatory. */
export function decodePap(bytes: Uint8Array): { user: Uint8Array; password: Uint8Array } | undefined {
  const isPap = ({ vendor, code }: Avp): boolean =>
    vendor === 0 && (code === USER_NAME || code === USER_PASSWORD);
  const avps = decodeAvps(bytes)?.filter((avp) => avp.mandatory || isPap(avp));
  if (avps?.length !== 2 || !avps.every(isPap)) return undefined;
  const [user, padded] = [USER_NAME, USER_PASSWORD].map((code) =>
    avps.find((avp) => avp.code === code)?.data
  );
  if (user === undefined || padded === undefined) return undefined;
  return { user, password: padded.subarray(0, padded.findLastIndex((byte) => byte !== 0) + 1) };
}
